use cellway_mapping::Addresses;

use super::*;

fn wsdl(endpoint: &str, imports: &str) -> String {
    format!(
        r#"<definitions xmlns="http://schemas.xmlsoap.org/wsdl/"
                 targetNamespace="http://backend:9000/svc">
             <import namespace="http://backend:9000/svc" location="{imports}/svc?wsdl=1&amp;x"/>
             <types><schema xmlns="http://www.w3.org/2001/XMLSchema">
               <import schemaLocation="{imports}/svc/types.xsd"/>
               <import schemaLocation="http://www.w3.org/svc/xml.xsd"/>
               <import schemaLocation="relative.xsd"/>
             </schema></types>
             <address xmlns="http://schemas.xmlsoap.org/wsdl/soap12/" location="{endpoint}/svc"/>
             <address xmlns="http://schemas.xmlsoap.org/wsdl/soap/"
                 location="http://backend:9000/unrouted"/>
           </definitions>"#
    )
}

fn rewritten(body: Vec<u8>) -> Option<String> {
    let origin = "backend:9000".parse().unwrap();
    let addresses = Addresses {
        origins: &[origin],
        aliases: &[],
        everywhere: false,
        public: "http://edge:80",
        is_routed: &|path| path.starts_with("/svc"),
    };
    addresses.rewrite_reply(&reply(body)).map(|reply| String::from_utf8(reply.body.into()).unwrap())
}

#[test]
fn addresses_and_imports_name_the_router_and_namespaces_stay() {
    for advertised in ["http://backend:9000", "http://localhost:9000", "https://public.example"] {
        let expected = Some(wsdl("http://edge:80", "http://edge:80"));
        assert_eq!(rewritten(wsdl(advertised, advertised).into()), expected);
        assert_eq!(rewritten(utf16(&wsdl(advertised, advertised))), expected);
    }
}

#[test]
fn capabilities_name_the_router_but_a_namespace_at_the_origin_stays() {
    let capabilities = |host: &str| {
        format!(
            r#"<WFS_Capabilities xmlns:a="http://backend:9000/svc"
                 schemaLocation="http://backend:9000/svc {host}/svc?x">
                 <Get href="{host}/svc?"/><Other href="http://elsewhere:9000/svc"/>
               </WFS_Capabilities>"#
        )
    };
    assert_eq!(
        rewritten(capabilities("http://backend:9000").into()),
        Some(capabilities("http://edge:80"))
    );
}

#[test]
fn wsa_to_names_the_origin_on_request_unless_the_message_is_signed() {
    let addressed = |to: &str, more: &str| {
        let header = format!(
            "<s:Header><To xmlns='http://www.w3.org/2005/08/addressing'>{to}</To>{more}</s:Header>"
        );
        post(envelope(&header, "<p:Any/>"))
    };
    let service = compile(&format!("rewrite_wsa_to = true\n{PLACES}"));
    let sent = addressed("http://edge/soap11", "");
    assert_eq!(
        service.readdress(&sent, &service.origins[0]).unwrap().body,
        addressed("http://127.0.0.1:9000/soap11", "").body
    );
    assert!(compile(PLACES).readdress(&sent, &service.origins[0]).is_none());
    let signature = "<Signature xmlns='http://www.w3.org/2000/09/xmldsig#'/>";
    assert!(
        service
            .readdress(&addressed("http://edge/soap11", signature), &service.origins[0])
            .is_none()
    );
}

#[test]
fn other_documents_are_left_alone() {
    assert_eq!(rewritten(envelope("", &wsdl("http://backend:9000", "")).into()), None);
}
