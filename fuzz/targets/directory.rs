//! Notes for the range directory, one to a line, which a router reads and acts on.
#![no_main]

mod router;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    router::feed(cellway_router::fuzzing::directory_messages, bytes);
});
