//! What every part of a router is given: its settings, clock, tasks, buffer budget and clients.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use cellway_http::BufferBudget;
use cellway_protocol::fresh::Peer;
use http::{HeaderName, HeaderValue};

use crate::clock::Clock;
use crate::config::Config;
use crate::tasks::Tasks;
use crate::transport::Transport;

/// Each tree has one. The trees of a process share its clock, buffer budget and clients.
pub(crate) struct Context {
    config: Config,
    own: Peer,
    instance: String,
    via: Option<(HeaderName, HeaderValue)>,
    clock: Clock,
    tasks: Tasks,
    buffers: Arc<BufferBudget>,
    transport: Arc<ArcSwap<Transport>>,
}

impl Context {
    /// `identity` should last as long as the router's data folder.
    pub(crate) fn new(config: Config, identity: u64, transport: Transport) -> Self {
        let instance = new_instance();
        Self {
            own: Peer { name: config.name.clone(), identity },
            via: via(&config.name, &instance),
            instance,
            clock: Clock::start(),
            tasks: Tasks::new(),
            buffers: BufferBudget::new(config.buffer_budget()),
            transport: Arc::new(ArcSwap::from_pointee(transport)),
            config,
        }
    }

    /// The context of one more tree, whose tasks stop when these do.
    pub(crate) fn for_guest(&self) -> Self {
        let instance = new_instance();
        Self {
            config: self.config.for_guest(),
            own: self.own.clone(),
            via: via(&self.config.name, &instance),
            instance,
            clock: self.clock,
            tasks: self.tasks.subgroup(),
            buffers: self.buffers.clone(),
            transport: self.transport.clone(),
        }
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    /// This router, as others know it.
    pub(crate) fn own(&self) -> &Peer {
        &self.own
    }

    /// Tells this process from any other, even one of the same name.
    pub(crate) fn instance(&self) -> &str {
        &self.instance
    }

    /// The `Via` header to add to every request. It also reaches origins, so it reveals a loop
    /// through a client port too.
    pub(crate) fn via(&self) -> &[(HeaderName, HeaderValue)] {
        self.via.as_slice()
    }

    pub(crate) fn clock(&self) -> Clock {
        self.clock
    }

    pub(crate) fn now(&self) -> Duration {
        self.clock.now()
    }

    pub(crate) fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    pub(crate) fn buffers(&self) -> &Arc<BufferBudget> {
        &self.buffers
    }

    pub(crate) fn transport(&self) -> Arc<Transport> {
        self.transport.load_full()
    }

    /// Connections that are open keep the certificate that they began with.
    pub(crate) fn replace_transport(&self, transport: Transport) {
        self.transport.store(Arc::new(transport));
    }
}

fn new_instance() -> String {
    format!("{:016x}", rand::random::<u64>())
}

fn via(name: &str, instance: &str) -> Option<(HeaderName, HeaderValue)> {
    let value = format!("1.1 {name} (cellway {instance})").try_into().ok()?;
    Some((http::header::VIA, value))
}
