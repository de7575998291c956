use cellway_mapping::{Addresses, rewrite_wsdl};

use super::*;

fn wsdl(endpoint: &str, imports: &str) -> String {
    format!(
        r#"<definitions xmlns="http://schemas.xmlsoap.org/wsdl/" targetNamespace="http://backend:9000/svc">
             <import namespace="http://backend:9000/svc" location="{imports}/svc?wsdl=1&amp;x"/>
             <types><schema xmlns="http://www.w3.org/2001/XMLSchema">
               <import schemaLocation="{imports}/svc/types.xsd"/>
               <import schemaLocation="http://www.w3.org/svc/xml.xsd"/>
               <import schemaLocation="relative.xsd"/>
             </schema></types>
             <address xmlns="http://schemas.xmlsoap.org/wsdl/soap12/" location="{endpoint}/svc"/>
             <address xmlns="http://schemas.xmlsoap.org/wsdl/soap/" location="http://backend:9000/unrouted"/>
           </definitions>"#
    )
}

fn rewritten(body: Vec<u8>) -> Option<String> {
    let origin = "backend:9000".parse().unwrap();
    let addresses = Addresses {
        origin: &origin,
        public: "http://edge:80",
        is_routed: &|path| path.starts_with("/svc"),
    };
    rewrite_wsdl(&reply(body), &addresses)
        .map(|reply| String::from_utf8(reply.body.into()).unwrap())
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
fn other_documents_are_left_alone() {
    assert_eq!(rewritten(envelope("", &wsdl("http://backend:9000", "")).into()), None);
}
