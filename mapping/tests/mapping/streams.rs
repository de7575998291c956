//! Addresses are rewritten in a body that arrives in pieces as they are in a whole one.

use std::io::{Read, Write};
use std::sync::Arc;

use bytes::Bytes;
use cellway_mapping::{OwnedAddresses, RewriteError, Rewriter, find_addresses};
use proptest::prelude::*;
use proptest::sample::select;

use super::*;

const SIGNATURE: &str = "<Signature xmlns='http://www.w3.org/2000/09/xmldsig#'/>";
const WSDL: &str = "<definitions xmlns='http://schemas.xmlsoap.org/wsdl/' \
    xmlns:soap='http://schemas.xmlsoap.org/wsdl/soap/' xmlns:x='http://www.w3.org/2001/XMLSchema'>";

fn addresses(everywhere: bool) -> OwnedAddresses {
    OwnedAddresses {
        origins: vec!["backend:9000".parse().unwrap()],
        aliases: vec!["alias.example".parse().unwrap()],
        everywhere,
        public: "https://edge".to_owned(),
        is_routed: Arc::new(|path| path.starts_with("/svc")),
    }
}

fn rewriter(headers: &HeaderMap) -> Rewriter {
    Rewriter::new(addresses(true), headers).unwrap()
}

/// The reply that a client gets if the body arrives in pieces of these sizes, again and again.
fn streamed(reply: &Reply, everywhere: bool, sizes: &[usize]) -> Result<Reply, RewriteError> {
    let mut rewriter = Rewriter::new(addresses(everywhere), &reply.headers).unwrap();
    let mut headers = reply.headers.clone();
    rewriter.settle_headers(&mut headers);
    let mut rest = reply.body.clone();
    let mut body = Vec::new();
    for &size in sizes.iter().cycle() {
        body.extend(rewriter.push(rest.split_to(size.min(rest.len())))?);
        while rewriter.has_backlog() {
            body.extend(rewriter.resume()?);
        }
        if rest.is_empty() {
            break;
        }
    }
    body.extend(rewriter.finish()?);
    Ok(Reply { status: reply.status, headers, body: body.into() })
}

fn encoded(coding: &str, plain: &[u8]) -> Reply {
    let mut body = Vec::new();
    match coding {
        // A gzip body may have several members.
        "gzip" => body.extend(plain.chunks(plain.len() / 2 + 1).flat_map(gzip)),
        "deflate" => {
            let mut encoder = flate2::read::ZlibEncoder::new(plain, flate2::Compression::fast());
            encoder.read_to_end(&mut body).unwrap();
        }
        _ => body.extend(plain),
    }
    Reply { headers: headers(&[("content-encoding", coding)]), ..reply(body) }
}

/// In `marked`, `@` is an address of the origin's that must be rewritten, and `~` one that stays.
fn check(everywhere: bool, marked: &str) {
    let sent = reply(marked.replace(['@', '~'], "http://backend:9000"));
    let expected = marked.replace('@', "https://edge").replace('~', "http://backend:9000");
    let whole = addresses(everywhere).borrowed().rewrite_reply(&sent);
    assert_eq!(whole.and_then(|it| it.text()), marked.contains('@').then(|| expected.clone()));
    for size in [1, 7, usize::MAX] {
        assert_eq!(streamed(&sent, everywhere, &[size]).unwrap().body, expected, "{size} a piece");
    }
}

#[test]
fn routed_addresses_change_and_namespaces_stay() {
    for marked in [
        "see @/svc/1 and ~/other, or http://elsewhere:9000/svc?back=@/svc",
        r#"{"a": "@\/svc\/1", "b": "<a href=\"@/svc\">"}"#,
        "<a xmlns:n='~/svc' location='~/svc @/svc?x'><b>~/svc</b><b>@/svc/b</b></a>",
        "<a location='~/svc @/svc/a.xsd' xmlns:n = \"~/svc\" targetNamespace='~/svc/t'/>",
        "~0/svc http://backend/svc http:/backend:9000/svc",
    ] {
        check(true, marked);
    }
}

#[test]
fn without_everywhere_only_descriptions_change() {
    let doctype = "<?xml version='1.0'?><!DOCTYPE a [ <!-- it's > --> <!ELEMENT b EMPTY> ]>";
    check(false, &format!("{doctype}<WMT_MS_Capabilities><Get href='@/svc?'/>"));
    check(false, "<feed next='~/svc'><Capabilities>~/svc</Capabilities></feed>");
    check(false, "~/svc");
    check(
        false,
        &format!(
            "{WSDL}<documentation>~/svc <![CDATA[ ]> <import location='~/svc'/>]]></documentation>\
             <!-- -> <import location='~/svc'/> --><x:include a='>' schemaLocation=' @/svc/é'/>\
             <import xmlns='urn:other' location='~/svc'/><soap:address location=\"@/svc\"/>\
             <EndpointReference><Address> @/svc </Address><Address><![CDATA[@/svc]]></Address>\
             </EndpointReference><Address>~/svc</Address></definitions>"
        ),
    );
}

#[test]
fn a_public_name_is_the_origins_only_if_no_endpoint_names_the_origin() {
    let links = "<import location='http://a.example/svc'/>\
                 <soap:address location='http&#58;//a.example/svc'/>";
    check(false, &format!("{WSDL}{links}<soap:address location='@/svc'/></definitions>"));

    let sent = reply(format!("{WSDL}{links}</definitions>"));
    let got = streamed(&sent, false, &[1]).unwrap().text().unwrap();
    assert_eq!(got.matches("location='https://edge/svc'").count(), 2, "{got}");
}

#[test]
fn a_signature_in_the_soap_header_keeps_even_the_addresses_before_it() {
    let message = |header: &str, body| envelope(&format!("<s:Header>{header}</s:Header>"), body);
    check(true, &message(&format!("<To>~/svc</To>{SIGNATURE}"), "~/svc"));
    check(true, &message("<To>@/svc</To>", "@/svc"));
}

#[test]
fn a_late_signature_keeps_a_whole_reply_and_the_rest_of_a_stream() {
    let text = |first| format!("<a>{first}/svc{SIGNATURE}http://backend:9000/svc</a>");
    let sent = reply(text("http://backend:9000"));
    assert!(addresses(true).borrowed().rewrite_reply(&sent).is_none());
    for size in [1, usize::MAX] {
        assert_eq!(streamed(&sent, true, &[size]).unwrap().body, text("https://edge"));
    }
}

#[test]
fn a_piece_is_passed_on_at_once_and_without_a_copy() {
    let foreign = "<m href='http://elsewhere/svc'>x</m>".repeat(30_000);
    for pieces in [["data: 1\n\n", "data: 2\n\n"], ["<feed><unfinished a='", &foreign]] {
        let mut rewriter = rewriter(&HeaderMap::new());
        for piece in pieces.map(|piece| Bytes::from(piece.to_owned())) {
            let passed = rewriter.push(piece.clone()).unwrap();
            assert_eq!(passed.as_ptr_range(), piece.as_ptr_range());
        }
    }
}

#[test]
fn nothing_is_held_back_without_limit() {
    let soap = format!("<s:Envelope xmlns:s='{SOAP_1_1}'><s:Header>http://backend:9000/svc ");
    for (opening, limit) in [
        ("http://".to_owned(), 8 << 10),
        ("<a><b c='http://backend:9000/svc".to_owned(), 8 << 10),
        ("<a b='http://backend:9000/svc".to_owned(), 64 << 10),
        (format!("{WSDL}<!--"), 0),
        (format!("{WSDL}<import location='"), 64 << 10),
        (format!("{WSDL}<EndpointReference><Address>"), 8 << 10),
        (soap, 64 << 10),
        (format!("{WSDL}<import location='http://a.example/svc'/>"), 1 << 20),
    ] {
        let mut rewriter = rewriter(&HeaderMap::new());
        rewriter.push(opening.clone().into()).unwrap();
        rewriter.push(vec![b'x'; limit].into()).unwrap();
        assert_eq!(rewriter.finish().unwrap().len(), 0, "after {opening}");
    }
}

#[test]
fn a_compressed_event_can_be_read_before_the_stream_ends() {
    let mut origin = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    let mut client = flate2::write::GzDecoder::new(Vec::new());
    let mut rewriter = rewriter(&headers(&[("content-encoding", "gzip")]));
    for _ in 0..2 {
        origin.write_all(b"data: http://backend:9000/svc\n\n").unwrap();
        origin.flush().unwrap();
        let piece = std::mem::take(origin.get_mut());
        client.write_all(&rewriter.push(piece.into()).unwrap()).unwrap();
        client.flush().unwrap();
        assert_eq!(std::mem::take(client.get_mut()), b"data: https://edge/svc\n\n");
    }
}

#[test]
fn a_small_piece_that_holds_megabytes_is_decoded_in_steps() {
    let plain = vec![b'x'; 2 << 20];
    for coding in ["gzip", "deflate"] {
        let sent = encoded(coding, &plain);
        let mut rewriter = rewriter(&sent.headers);
        let mut steps = vec![rewriter.push(sent.body.clone()).unwrap()];
        while rewriter.has_backlog() {
            steps.push(rewriter.resume().unwrap());
        }
        assert!(steps.len() >= plain.len() / (128 << 10), "{coding}: {} steps", steps.len());
        steps.push(rewriter.finish().unwrap());
        let got = Reply { body: steps.concat().into(), ..sent };
        assert!(got.text().unwrap().as_bytes() == plain);
    }
}

#[test]
fn a_damaged_or_unfinished_compressed_body_is_an_error() {
    for coding in ["gzip", "deflate"] {
        let sent = encoded(coding, b"some text that is long enough");
        for body in [sent.body.slice(..sent.body.len() - 2), "this is not compressed".into()] {
            assert!(streamed(&Reply { body, ..sent.clone() }, true, &[5]).is_err(), "{coding}");
        }
    }
    assert!(Rewriter::new(addresses(true), &headers(&[("content-encoding", "br")])).is_none());
}

#[test]
fn a_stream_keeps_its_charset_and_loses_the_headers_that_describe_its_bytes() {
    let text = |base| format!("<a>Åre {base}/svc</a>");
    let big_endian = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    type Encode = fn(&str) -> Vec<u8>;
    let charsets: [(_, Encode); 3] =
        [("iso-8859-1", latin1), ("utf-16", utf16), ("utf-16be", big_endian)];
    for (charset, encode) in charsets {
        let kept = headers(&[("content-type", &format!("text/xml; charset={charset}"))]);
        let mut sent = reply(encode(&text("http://backend:9000")));
        sent.headers = headers(&[("etag", "\"1\""), ("content-length", "1"), ("digest", "x")]);
        sent.headers.extend(kept.clone());
        let got = streamed(&sent, true, &[3]).unwrap();
        assert_eq!(got.body, encode(&text("https://edge")));
        assert_eq!(got.headers, kept);
    }
}

#[test]
fn the_first_piece_can_show_that_a_reply_needs_no_rewriting() {
    let signed = envelope(&format!("<s:Header>{SIGNATURE}</s:Header>"), "");
    for (everywhere, opening, expected) in [
        (false, "<?xml version='1.0'?><c>", true),
        (false, "data: 1", true),
        (false, "<s:Envelope>", true),
        (false, "<?xml version='1.0'?><defini", false),
        (false, " ", false),
        (false, WSDL, false),
        (false, "<wfs:WFS_Capabilities>", false),
        (true, "<c>", false),
        (true, &signed, true),
    ] {
        for coding in ["identity", "gzip", "deflate"] {
            let Reply { headers, body, .. } = encoded(coding, opening.as_bytes());
            let is_left = addresses(everywhere).borrowed().leaves_alone(&headers, &body);
            assert_eq!(is_left, expected, "{opening} as {coding}");
        }
    }
}

#[test]
fn addresses_are_found_with_their_paths_whether_routed_or_not() {
    let text = r#"["http:\/\/backend:9000\/a\/b?c", "https://alias.example", "http://other/a"]"#;
    let known = addresses(true);
    let found = find_addresses(text.as_bytes(), &known.origins, &known.aliases);
    let parts: Vec<_> =
        found.iter().map(|it| [&text[it.base()], &text[it.path()], it.route()]).collect();
    let expected =
        [[r"http:\/\/backend:9000", r"\/a\/b", "/a/b"], ["https://alias.example", "", "/"]];
    assert_eq!(parts, expected);
}

const OPENINGS: [&str; 8] = [
    "",
    "{\"a\": \"",
    "<feed ",
    "<?xml version='1.0'?>\n<!-- http://backend:9000/svc --><Capabilities>",
    "<s:Envelope><s:Header>",
    WSDL,
    WSDL,
    "<schema xmlns='http://www.w3.org/2001/XMLSchema'>",
];

const FRAGMENTS: [&str; 30] = [
    "http://backend:9000/svc",
    "http://backend:9000/svc?",
    " http://localhost:9000/svc/é ",
    r"https:\/\/alias.example\/svc\",
    "http://backend:9000/other",
    "http://",
    "htt",
    " xmlns:n='http://backend:9000/svc'",
    " href=",
    "\"",
    "'",
    " ",
    "<",
    ">",
    "é€😀",
    "<!--",
    "-->",
    "<![CDATA[",
    "]]>",
    "<a>",
    "</a>",
    "</s:Header><s:Body>",
    "<import location='http://backend:9000/svc?wsdl'/>",
    "<import schemaLocation='http://backend:9000/svc'/>",
    "<import location='http://a.example/svc'/>",
    "<soap:address location='http://a.example/svc'/>",
    "<soap:address location='http://backend:9000/svc'/>",
    "<EndpointReference><Address>http://backend:9000/svc</Address></EndpointReference>",
    "<EndpointReference><Address>",
    SIGNATURE,
];

/// Documents that are often malformed, with runs of filler that reach the scanners' limits.
fn documents() -> impl Strategy<Value = String> {
    let fragment = prop_oneof![
        30 => select(FRAGMENTS.to_vec()).prop_map(str::to_owned),
        1 => select(vec![120, 290, 2020, 4000]).prop_map(|length| "x".repeat(length)),
    ];
    (select(OPENINGS.to_vec()), prop::collection::vec(fragment, 1..16))
        .prop_map(|(opening, fragments)| opening.to_owned() + &fragments.concat())
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_stream_gives_what_the_whole_reply_gives_however_it_is_cut(
        text in documents(),
        everywhere in any::<bool>(),
        is_utf16 in prop::bool::weighted(0.2),
        coding in select(vec!["identity", "identity", "identity", "gzip", "deflate"]),
        sizes in prop::collection::vec(select(vec![1, 2, 3, 5, 17, 100, 1000]), 1..5),
    ) {
        let sent = encoded(coding, &if is_utf16 { utf16(&text) } else { text.clone().into() });
        let got = streamed(&sent, everywhere, &sizes).unwrap().text().unwrap();
        let uncut = streamed(&sent, everywhere, &[usize::MAX]).unwrap().text().unwrap();
        prop_assert_eq!(&got, &uncut);

        let addresses = addresses(everywhere);
        match addresses.borrowed().rewrite_reply(&sent) {
            Some(whole) => prop_assert_eq!(&got, &whole.text().unwrap()),
            None if text.contains(SIGNATURE) => {}
            None => prop_assert_eq!(&got, &text),
        }
        let first = sent.body.slice(..sent.body.len().min(sizes[0]));
        if addresses.borrowed().leaves_alone(&sent.headers, &first) {
            prop_assert_eq!(&got, &text);
        }
    }

    #[test]
    fn filling_in_the_found_addresses_gives_the_rewritten_reply(
        text in documents().prop_filter("data", |it| !it.contains("www.w3.org/2001/XMLSchema")),
    ) {
        let addresses = addresses(true);
        let mut filled = text.clone();
        let found = find_addresses(text.as_bytes(), &addresses.origins, &addresses.aliases);
        for address in found.iter().rev().filter(|it| (addresses.is_routed)(it.route())) {
            filled.replace_range(address.base(), &address.replacement(&addresses.public));
        }
        let whole = addresses.borrowed().rewrite_reply(&reply(text.clone()));
        prop_assert_eq!(filled, whole.map_or(text, |it| it.text().unwrap()));
    }
}
