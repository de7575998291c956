//! The address of a registry in etcd, and the login for it.

use std::fmt;
use std::str::FromStr;

use cellway_mapping::BaseUrl;
use percent_encoding::percent_decode_str;

const USAGE: &str = "write embedded, or etcd://[USER:PASSWORD@]HOST:PORT[,HOST:PORT][/PREFIX], \
                     with etcds:// for TLS";

/// `etcd://[USER:PASSWORD@]HOST:PORT[,HOST:PORT…][/PREFIX]`, or `etcds://` for TLS.
///
/// Neither its `Debug` form nor an error in reading it shows the password.
#[derive(Clone, Debug)]
pub struct Etcd {
    endpoints: Vec<BaseUrl>,
    prefix: String,
    login: Option<Login>,
}

#[derive(Clone)]
struct Login {
    user: String,
    password: String,
}

impl FromStr for Etcd {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = match text.split_once("://") {
            Some(("etcd", rest)) => ("http", rest),
            Some(("etcds", rest)) => ("https", rest),
            _ => return Err(USAGE),
        };
        let (authority, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        // The start of such a password would be taken for a host, and shown in errors.
        if prefix.contains('@') {
            return Err("write a / in the password as %2F, and an @ in the prefix as %40");
        }
        let (login, hosts) = match authority.rsplit_once('@') {
            Some((login, hosts)) => (Some(Login::parse(login).ok_or(USAGE)?), hosts),
            None => (None, authority),
        };
        let endpoint = |host: &str| {
            let port = if host.rsplit(']').next()?.contains(':') { "" } else { ":2379" };
            format!("{scheme}://{host}{port}").parse().ok()
        };
        let prefix =
            Some(prefix.trim_end_matches('/')).filter(|it| !it.is_empty()).unwrap_or("cellway");
        Ok(Self {
            endpoints: hosts.split(',').map(endpoint).collect::<Option<_>>().ok_or(USAGE)?,
            prefix: format!("/{}/v1/services", prefix.replace("%40", "@")),
            login,
        })
    }
}

impl Etcd {
    pub(crate) fn endpoints(&self) -> &[BaseUrl] {
        &self.endpoints
    }

    /// What the key of every service starts with.
    pub(crate) fn prefix(&self) -> &str {
        &self.prefix
    }

    /// The user and the password.
    pub(crate) fn login(&self) -> Option<(&str, &str)> {
        self.login.as_ref().map(|login| (&*login.user, &*login.password))
    }
}

impl Login {
    fn parse(text: &str) -> Option<Self> {
        let decode = |text| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
        let (user, password) = text.split_once(':').filter(|(user, _)| !user.is_empty())?;
        Some(Self { user: decode(user)?, password: decode(password)? })
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").field("user", &self.user).finish_non_exhaustive()
    }
}
