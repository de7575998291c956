//! Reads flags' values. Each error says what to write instead.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::time::Duration;

use bytesize::ByteSize;
use cellway_router::{Compress, IpNet};
use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use clap::{Arg, Command};

use super::router::Registry;

/// Takes a URL too, so that one `admin` setting serves both the router and its operator.
pub(super) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    if text.starts_with("https://") {
        return Err("write HOST:PORT; a port speaks TLS when it is given a certificate");
    }
    let bare = text.trim_start_matches("http://").trim_end_matches('/');
    let found = std::net::ToSocketAddrs::to_socket_addrs(bare).ok().and_then(|found| found.min());
    found.ok_or("write HOST:PORT, such as 127.0.0.1:8080, or 0.0.0.0:8080 for every interface")
}

pub(crate) fn epoch(text: &str) -> Result<Duration, &'static str> {
    let usable = Duration::from_millis(10)..=Duration::from_secs(3600);
    let epoch = humantime::parse_duration(text).ok().filter(|epoch| usable.contains(epoch));
    epoch.ok_or("write a time from 10ms to 1h, with its unit, such as 5s")
}

pub(crate) fn budget(text: &str) -> Result<ByteSize, &'static str> {
    let size =
        text.parse().ok().filter(|&size| size >= ByteSize::kb(10) && size <= ByteSize::pb(1));
    size.ok_or("write a size of at least 10KB, with its unit, such as 256MiB")
}

pub(super) fn disk_budget(text: &str) -> Result<ByteSize, &'static str> {
    let size = text
        .parse::<ByteSize>()
        .ok()
        .filter(|&size| size <= ByteSize::pb(1) && (size.0 == 0 || size >= ByteSize::kb(10)));
    size.ok_or("write 0, or a size of at least 10KB with its unit, such as 10GiB")
}

/// Reads `--registry`. clap's own error would repeat the value, which may have a password in it.
#[derive(Clone)]
pub(super) struct RegistryParser;

impl TypedValueParser for RegistryParser {
    type Value = Registry;

    fn parse_ref(
        &self,
        command: &Command,
        _: Option<&Arg>,
        value: &OsStr,
    ) -> Result<Registry, clap::Error> {
        let text = value.to_string_lossy();
        (text != "embedded").then(|| text.parse()).transpose().map(Registry).map_err(|remedy| {
            let message = format!("invalid value for '--registry <WHERE>': {remedy}\n");
            clap::Error::raw(ErrorKind::ValueValidation, message).with_cmd(command)
        })
    }
}

pub(super) fn share(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("write a number from 0 to 1")
}

pub(super) fn feature(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|number: &f64| number.abs() <= 1e15)
        .ok_or("write numbers with commas between, such as 1,0.5")
}

pub(super) fn compress(text: &str) -> Result<Compress, &'static str> {
    match text {
        "auto" => Ok(Compress::Auto),
        "always" => Ok(Compress::Always),
        "never" => Ok(Compress::Never),
        _ => Err("write auto, always or never"),
    }
}

pub(super) fn network(text: &str) -> Result<IpNet, &'static str> {
    let network =
        text.parse().ok().or_else(|| text.parse::<std::net::IpAddr>().ok().map(IpNet::from));
    network.ok_or("write an address or a network, such as 10.0.0.5 or 10.0.0.0/8")
}

pub(super) fn name(text: &str) -> Result<String, &'static str> {
    let rule = "use up to 64 letters, digits, `-`, `_` and `.`, starting with a letter or digit";
    cellway_mapping::is_valid_name(text).then(|| text.to_owned()).ok_or(rule)
}
