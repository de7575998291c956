//! JSON and CSV messages, and replies that repeat something from the request.

use futures_util::future::join_all;
use serde_json::Value;

use crate::scripted::*;
use crate::world::*;

#[tokio::test]
async fn csv_rows_are_records_whatever_their_delimiter_and_line_ends() {
    for (delimiter, end) in [(',', "\n"), (';', "\r\n"), ('\t', "\n")] {
        let rows = move |call: Call| {
            let rows =
                tens(&call).map(|x| format!("\"a{delimiter} \"\"b\"\"\nc\"{delimiter}{x}{end}"));
            format!("name{delimiter}x{end}{}", rows.collect::<String>())
        };
        let keys = "records = { each = 'csv:*', id = 'csv:x', order = 'x', at.x = 'csv:x' }";
        let it = Scripted::ranged((TRUSTED, keys), rows).await;
        for (from, to) in [(0, 50), (50, 100), (201, 202)] {
            it.range(from, to).await;
        }
        for (from, to) in [(15, 85), (20, 20), (31, 39)] {
            assert_has(it.range(from, to).await, "hit");
        }
    }
}

#[tokio::test]
async fn awkward_csv_is_served_as_the_origin_wrote_it_or_not_held() {
    let keys = "records = { each = 'csv:*', id = 'csv:x', order = 'x', at.x = 'csv:x' }";
    for (header, rest, outcome) in [
        ("x,size\n", ",5\" pipe\n", "unreadable"),
        ("\u{FEFF}x\tnote\t\n", "\ta\t\n", "hit"),
        ("x\r", "\r", "unreadable"),
    ] {
        let rows = move |call: Call| {
            tens(&call).fold(header.to_owned(), |text, x| format!("{text}{x}{rest}"))
        };
        let it = Scripted::ranged((TRUSTED, keys), rows).await;
        it.range(0, 90).await;
        it.range(200, 200).await;
        assert_has(it.range(10, 40).await, outcome);
    }
}

#[tokio::test]
async fn an_error_with_status_200_is_relayed_and_does_not_make_the_region_empty() {
    let csv = "records = { each = 'csv:*', at.x = 'csv:x' }";
    let xml = "records = { each = 'xpath://item', at.x = 'xpath:@x' }";
    for (keys, error) in [
        (LIST, r#"{"message":"try later"}"#),
        (LIST, r#"{"items":[],"error":"try later"}"#),
        (LIST, "<html>try later</html>"),
        (csv, "try later"),
        (xml, "<ows:ExceptionReport xmlns:ows='urn:ows'/>"),
    ] {
        let it = Scripted::ranged(("", keys), move |_| error).await;
        it.range(0, 100).await;
        it.range(0, 100).await;
        it.range(10, 20).await;
        assert_eq!(it.calls().len(), 3, "{error}");
    }
}

#[tokio::test]
async fn each_json_rpc_caller_gets_its_own_id_in_turn_and_at_once() {
    let toml = "prove = false\ndimension = [{ name = 'x', min = 0, max = 1000 }]\n[[operation]]\n\
        name = 'find'\n\
        when = { from = 'json:$.method', equals = 'find' }\n\
        region.x = { low = 'json:$.params[0]', high = 'json:$.params[1]' }\n\
        records = { each = 'json:$.result[*]', id = 'json:@', order = 'id', at.x = 'json:@' }\n\
        envelope = { constant = true, echo = { at = 'json:$.id', from = 'json:$.id' } }";
    let it = Scripted::new(toml, |call| {
        let request: Value = serde_json::from_str(&call.body).unwrap();
        let end = |index: usize| request["params"][index].as_f64().unwrap();
        let found: Vec<_> = (0..100).filter(|&x| (end(0)..=end(1)).contains(&x.into())).collect();
        format!(r#"{{"id":{},"result":{}}}"#, request["id"], Value::from(found))
    })
    .await;
    let calls = ["null", "7", r#""x""#, r#""a\"b""#]
        .map(|id| format!(r#"{{"id": {id}, "method": "find", "params": [10, 20]}}"#));
    join_all(calls.iter().map(|call| it.post(call))).await;
    assert_eq!(it.calls().len(), 1);
    assert_has(it.post(r#"{"params":[1.2e1,15],"method":"find","id":"y"}"#).await, "hit");
    assert_has(it.post(r#"{"id":8,"method":"find","params":[10,25]}"#).await, "fwd=partial");
}

#[tokio::test]
async fn a_new_message_id_or_timestamp_is_a_hit_with_its_own_relates_to() {
    let soap = |header: &str, body: &str| {
        format!(
            "<s:Envelope xmlns:s='http://schemas.xmlsoap.org/soap/envelope/' \
             xmlns:a='http://www.w3.org/2005/08/addressing'>\
             <s:Header>{header}</s:Header><s:Body>{body}</s:Body></s:Envelope>"
        )
    };
    let it = Scripted::new("[[operation]]\nname = 'Rate'\nwhen = 'xpath://Rate'", move |call| {
        let id = call.body.split("MessageID>").nth(1).unwrap().trim_end_matches("</a:");
        soap(&format!("<a:RelatesTo>{id}</a:RelatesTo>"), "<Is>1.5</Is>")
    })
    .await;
    let call = |id: &str, security: &str| {
        soap(&format!("<a:MessageID>{id}</a:MessageID><Security>{security}</Security>"), "<Rate/>")
    };
    let stamp = |second: u8| {
        format!(
            "<Timestamp Id='t{second}'><Created>2024-01-01T00:00:0{second}Z</Created></Timestamp>"
        )
    };
    let calls = [call("urn:1", &stamp(1)), call("urn:2", &stamp(2))];
    join_all(calls.iter().map(|call| it.post(call))).await;
    assert_has(it.post(&call("urn:&lt;3", &stamp(3))).await, "hit");
    assert_eq!(it.calls().len(), 1);

    let with_nonce =
        call("urn:4", "<UsernameToken><Username>ann</Username><Nonce>1</Nonce></UsernameToken>");
    for _ in 0..2 {
        assert_has(it.post(&with_nonce).await, "ws-security");
    }
}

#[tokio::test]
async fn a_key_in_the_url_separates_and_is_never_used_for_a_fill() {
    let it = Scripted::ranged(("target_latency = '0ms'", LIST), |call| list(tens(&call))).await;
    it.get("from=0&to=50&api_key=a").await;
    assert_has(it.get("from=0&to=50&api_key=b").await, "not-held");
    until("a replica for those without a key", async || {
        it.get("from=0&to=50&api_key=a").await;
        it.range(0, 50).await.ends_with("detail=replica")
    })
    .await;
    assert_eq!(it.calls().iter().filter(|call| call.contains("api_key")).count(), 2);
    assert_eq!(replicas(&it.root).len(), 1);
}

#[tokio::test]
async fn a_hit_gets_its_100_continue_too() {
    let it =
        Scripted::new("[[operation]]\nname = 'Get'\nwhen = 'xpath:/get'", |_| "<value/>").await;
    for status in ["miss", "hit"] {
        let reply = raw(
            it.root.listen,
            b"POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 6\r\n\r\n\
                <get/>",
        )
        .await;
        assert!(
            reply.starts_with("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200")
                && reply.contains(status),
            "{reply}"
        );
    }
}
