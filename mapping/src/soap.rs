//! The parts of a SOAP 1.1 or 1.2 envelope, and faults.

use cellway_xslt::roxmltree::{Document, Node};
use http::HeaderValue;

use crate::headers::MediaType;
use crate::xml::escape;

/// How many envelope values every operation has: `RelatesTo`, `MessageID` and a timestamp's three.
pub(crate) const IMPLIED_VALUES: usize = 5;

/// The selector for a path in the SOAP header, whatever its namespaces.
pub(crate) fn header_selector(path: &[&str]) -> String {
    let step = |name: &&str| match name.strip_prefix('@') {
        Some(attribute) => format!("/@*[local-name()='{attribute}']"),
        None => format!("/*[local-name()='{name}']"),
    };
    format!("xpath:{}", ["Envelope", "Header"].iter().chain(path).map(step).collect::<String>())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SoapVersion {
    V1_1,
    V1_2,
}

impl SoapVersion {
    /// The version that a request's headers announce, if it is SOAP at all.
    pub fn of_request(content_type: Option<&HeaderValue>, has_soap_action: bool) -> Option<Self> {
        let media = content_type.map(MediaType::parse).unwrap_or_default();
        match media.essence.as_str() {
            "application/soap+xml" => Some(Self::V1_2),
            // With attachments, a parameter gives the envelope's type.
            "multipart/related" if media.parameters.contains("application/soap+xml") => {
                Some(Self::V1_2)
            }
            "text/xml" => Some(Self::V1_1),
            _ => has_soap_action.then_some(Self::V1_1),
        }
    }

    pub fn content_type(self) -> &'static str {
        match self {
            Self::V1_1 => "text/xml; charset=utf-8",
            Self::V1_2 => "application/soap+xml; charset=utf-8",
        }
    }

    /// A fault that blames the sender, or else the receiver.
    pub fn fault(self, sender: bool, message: &str) -> String {
        let message = escape(message);
        let fault = match self {
            Self::V1_1 => {
                let code = if sender { "Client" } else { "Server" };
                format!("<faultcode>s:{code}</faultcode><faultstring>{message}</faultstring>")
            }
            Self::V1_2 => {
                let code = if sender { "Sender" } else { "Receiver" };
                format!(
                    "<s:Code><s:Value>s:{code}</s:Value></s:Code>\
                     <s:Reason><s:Text xml:lang=\"en\">{message}</s:Text></s:Reason>"
                )
            }
        };
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<s:Envelope xmlns:s=\"{}\">\
             <s:Body><s:Fault>{fault}</s:Fault></s:Body></s:Envelope>",
            self.namespace()
        )
    }

    pub fn namespace(self) -> &'static str {
        match self {
            Self::V1_1 => "http://schemas.xmlsoap.org/soap/envelope/",
            Self::V1_2 => "http://www.w3.org/2003/05/soap-envelope",
        }
    }
}

/// A document that is a SOAP envelope.
#[derive(Clone, Copy)]
pub(crate) struct Soap<'a> {
    pub(crate) header: Option<Node<'a, 'a>>,
    pub(crate) body: Option<Node<'a, 'a>>,
}

impl<'a> Soap<'a> {
    pub(crate) fn of(document: &'a Document<'a>) -> Option<Self> {
        let root = document.root_element();
        let mut namespaces =
            [SoapVersion::V1_1, SoapVersion::V1_2].map(SoapVersion::namespace).into_iter();
        let namespace = namespaces.find(|&namespace| root.has_tag_name((namespace, "Envelope")))?;
        let part = |name| root.children().find(|child| child.has_tag_name((namespace, name)));
        Some(Self { header: part("Header"), body: part("Body") })
    }

    pub(crate) fn is_fault(self) -> bool {
        self.body.is_none_or(|body| body.children().any(|child| child.has_tag_name("Fault")))
    }

    /// Whether it has a WS-Security header with more than a timestamp. Only the origin can check
    /// such a header.
    pub(crate) fn is_secured(self) -> bool {
        let blocks = self
            .header
            .into_iter()
            .flat_map(|header| header.children())
            .filter(|block| block.has_tag_name("Security"));
        blocks.into_iter().any(|block| {
            block.first_element_child().is_none_or(|first| {
                !first.has_tag_name("Timestamp") || first.next_sibling_element().is_some()
            })
        })
    }

    /// Whether its WS-Security header has a timestamp that cannot be changed, as it is signed or
    /// encrypted.
    pub(crate) fn has_sealed_timestamp(self) -> bool {
        let mut parts = self.header.into_iter().flat_map(|header| header.descendants());
        self.is_secured() && parts.any(|part| part.has_tag_name("Timestamp"))
    }

    /// Whether WS-Addressing sends its reply or its faults anywhere but back to the caller.
    pub(crate) fn is_answered_elsewhere(self) -> bool {
        let is_elsewhere = |endpoint: Node<'_, '_>| {
            let address = endpoint.children().find(|child| child.has_tag_name("Address"));
            !address.and_then(|it| it.text()).is_some_and(|it| it.trim().ends_with("/anonymous"))
        };
        ["ReplyTo", "FaultTo"].iter().filter_map(|name| self.addressing(name)).any(is_elsewhere)
    }

    /// A WS-Addressing header.
    pub(crate) fn addressing(self, name: &str) -> Option<Node<'a, 'a>> {
        let is_it = |block: &Node<'_, '_>| {
            block.has_tag_name(name)
                && block.tag_name().namespace().is_some_and(|uri| uri.ends_with("/addressing"))
        };
        self.header?.children().find(is_it)
    }

    /// Whether the body holds several calls, of which a definition would see only one.
    pub(crate) fn is_batch(self) -> bool {
        // Under SOAP encoding, further children are values that the call refers to by `id`.
        let is_call = |child: &Node<'_, '_>| child.is_element() && !child.has_attribute("id");
        self.body.is_some_and(|body| body.children().filter(is_call).count() > 1)
    }

    /// Whether `node` is the body or lies in it.
    pub(crate) fn body_has(self, node: Node<'a, 'a>) -> bool {
        node.ancestors().any(|ancestor| Some(ancestor) == self.body)
    }

    /// Whether `node` lies in a part of the envelope other than the body.
    pub(crate) fn is_outside_body(self, node: Node<'a, 'a>) -> bool {
        let is_top = node.is_root() || node == node.document().root_element();
        !is_top && !self.body_has(node)
    }
}
