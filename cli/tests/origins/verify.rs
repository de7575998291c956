//! `cellway verify` says what is false in a definition.

use super::*;

/// Runs `verify` on `services/places.toml` as `edit` leaves it, for an origin that caps replies.
fn verify(cap: usize, edit: impl Fn(&str) -> String) -> Output {
    let server = Server::start(move |request| mocks::find_places(request, cap));
    let ready = include_str!("../../../services/places.toml");
    let shell = Shell::new();
    shell.write("places.toml", &edit(ready).replace("http://127.0.0.1:9000", &server.url));
    shell.write("call.xml", &mocks::find_places_call("urn:example:places", [48.5, 2.0, 49.5, 3.0]));
    shell.run("verify places.toml call.xml --count 10")
}

#[test]
fn a_true_definition_reaches_the_top_rung() {
    verify(usize::MAX, str::to_owned).expect_success("rung joins");
}

#[test]
fn a_cap_that_only_wider_requests_meet_is_named() {
    verify(100, str::to_owned).expect_failure("add `limit = 100`");
}

#[test]
fn a_false_order_is_named() {
    let descending = |ready: &str| ready.replace("order = \"id\"", "order = \"-id\"");
    verify(usize::MAX, descending).expect_failure("`order`");
}
