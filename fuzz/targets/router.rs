//! What the targets that feed a router share.

use std::sync::{Arc, LazyLock};

use cellway_mapping::{Definition, Service};

static SERVICE: LazyLock<Arc<Service>> = LazyLock::new(|| {
    let definition = Definition::new("maps.toml", include_str!("../../compose/maps.toml"));
    Arc::new(definition.compile().expect("the definition is sound"))
});

/// The runtime is never driven, so no task that a message starts can call anything.
pub fn feed(entry: fn(&Arc<Service>, &[u8]) -> Option<()>, bytes: &[u8]) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    let runtime = runtime.expect("a runtime with no I/O can be made");
    let _inside = runtime.enter();
    entry(&SERVICE, bytes).expect("the router can be made");
}
