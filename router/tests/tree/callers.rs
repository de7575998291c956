//! Callers are kept apart, and what a router sends on its own account is what they could have sent.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::SystemTime;

use http::StatusCode;
use parking_lot::Mutex;

use crate::scripted::*;
use crate::world::*;

const SOAP: &str = "target_latency = '0ms'\n\
    dimension = [{ name = 'x', type = 'integer', min = 0, max = 1000 }]\n\
    [[operation]]\nname = 'Get'\nwhen = 'xpath:/*/*/Get'\n\
    region.x = { low = 'xpath://from', high = 'xpath://to' }\n\
    records = { each = 'xpath://row', id = 'xpath:.', order = 'id', at.x = 'xpath:.' }";

fn envelope(header: &str, body: &str) -> String {
    format!(
        "<s:Envelope xmlns:s='http://schemas.xmlsoap.org/soap/envelope/' \
         xmlns:a='http://www.w3.org/2005/08/addressing'>\
         <s:Header>{header}</s:Header><s:Body>{body}</s:Body></s:Envelope>"
    )
}

fn call_for(from: i64, header: &str) -> String {
    envelope(header, &format!("<Get><from>{from}</from><to>{}</to></Get>", from + 3))
}

fn field<'a>(text: &'a str, name: &str) -> &'a str {
    text.split(&format!("{name}>")).nth(1).unwrap().split('<').next().unwrap()
}

fn rows(call: &Call, header: &str) -> String {
    let end = |name| field(&call.body, name).parse::<i64>().unwrap();
    let rows: String = (end("from")..=end("to")).map(|x| format!("<row>{x}</row>")).collect();
    envelope(header, &format!("<rows>{rows}</rows>"))
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

fn time(seconds: u64) -> String {
    jiff::Timestamp::from_second(seconds as i64).unwrap().to_string()
}

fn timestamp(created: u64, expires: u64) -> String {
    let (created, expires) = (time(created), time(expires));
    format!(
        "<Security><Timestamp><Created>{created}</Created><Expires>{expires}</Expires></Timestamp>\
         </Security>"
    )
}

#[tokio::test]
async fn each_host_has_its_own_data_where_the_definition_names_host() {
    let it = Scripted::new(
        "separate_headers = ['Host']\n[[operation]]\nname = 'Get'\nwhen = 'param:q'",
        |call| call.headers["host"].to_str().unwrap().to_owned(),
    )
    .await;
    let entry = below(it.root.mesh, config("entry")).await;
    for host in ["north.test", "south.test", "north.test"] {
        assert_eq!(get(entry.listen, "/?q=1", &[("host", host)]).await.body, host);
    }
    assert_eq!(it.calls().len(), 2);
}

#[tokio::test]
async fn fills_and_probes_carry_the_forwarding_headers_of_their_clients() {
    let sent = [
        ("x-forwarded-for", "192.0.2.7"),
        ("x-forwarded-host", "north.test"),
        ("referer", "https://a.test/map"),
    ];
    let it = Scripted::ranged(("target_latency = '0ms'", LIST), move |call| {
        let has_all =
            sent.iter().all(|(name, value)| call.headers.get(*name).is_some_and(|it| it == value));
        if has_all { Ok(list(tens(&call))) } else { Err(StatusCode::FORBIDDEN) }
    })
    .await;
    until("a replica", async || {
        get(it.root.listen, "/?from=5&to=50", &sent).await.cache_status().ends_with("replica")
    })
    .await;
    assert_eq!(get(it.root.listen, "/?from=5&to=50", &sent[1..]).await.status, 403);
}

#[tokio::test]
async fn a_generated_request_has_a_new_id_and_a_timestamp_from_when_it_is_sent() {
    let ids = Arc::new(Mutex::new(HashSet::new()));
    let started = now();
    let it = Scripted::new(SOAP, move |call| {
        let is_own = call.headers.contains_key("user-agent");
        let is_new = ids.lock().insert(field(&call.body, "MessageID").to_owned());
        let is_current = !is_own || field(&call.body, "Created") >= &*time(started);
        if is_new && is_current { Ok(rows(&call, "")) } else { Err(StatusCode::BAD_REQUEST) }
    })
    .await;
    let mut number = 0;
    until("a replica", async || {
        number += 1;
        let header = format!(
            "<a:MessageID>urn:call:{number}</a:MessageID>{}",
            timestamp(started - 100, started + 600)
        );
        let answer = post(it.root.listen, call_for(70 + number % 40, &header), &[]).await;
        assert_eq!(answer.status, 200);
        answer.cache_status().ends_with("detail=replica")
    })
    .await;
    let expired =
        format!("<a:MessageID>urn:late</a:MessageID>{}", timestamp(started - 100, started - 1));
    assert_has(
        post(it.root.listen, call_for(75, &expired), &[]).await.cache_status(),
        "detail=expired",
    );
}

#[tokio::test]
async fn a_call_that_is_answered_elsewhere_is_never_replayed() {
    let reply_to = "<a:ReplyTo><a:Address>http://inbox.test/</a:Address></a:ReplyTo>";
    let it = Scripted::new(SOAP, |_| StatusCode::ACCEPTED).await;
    for header in ["", reply_to].repeat(10) {
        let status = post(it.root.listen, call_for(70, header), &[]).await.cache_status();
        assert_eq!(status.contains("answered-elsewhere"), !header.is_empty());
    }
    assert_eq!(it.root.status().services[0].variants, 0, "there is no sample to make a fill from");
    assert_eq!(it.calls().len(), 20);
}

#[tokio::test]
async fn a_held_reply_has_a_timestamp_that_has_not_expired() {
    let it =
        Scripted::new(&SOAP.replace("0ms", "1h"), |call| rows(&call, &timestamp(now(), now() + 1)))
            .await;
    let first = post(it.root.listen, call_for(1, ""), &[]).await;
    until("the first timestamp is past", async || {
        &*time(now() - 1) > field(&first.body, "Expires")
    })
    .await;
    let asked_at = time(now());
    let held = post(it.root.listen, call_for(1, ""), &[]).await;
    assert_has(held.cache_status(), "hit");
    assert!(field(&held.body, "Expires") >= &*asked_at, "{}", held.body);

    let signed = timestamp(now(), now() + 1).replace("</Security>", "<Signature/></Security>");
    let it = Scripted::new(SOAP, move |call| rows(&call, &signed)).await;
    assert_has(post(it.root.listen, call_for(1, ""), &[]).await.cache_status(), "unshareable");
}
