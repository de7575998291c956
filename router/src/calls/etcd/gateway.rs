//! Calls etcd's JSON gateway: finds an endpoint that answers, and logs in when etcd asks for it.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use cellway_mapping::BaseUrl;
use http::HeaderValue;
use http::header::AUTHORIZATION;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::EtcdError;
use crate::config::Etcd;
use crate::context::Context;
use crate::messages::MOST_DEFINITION_BYTES;
use crate::transport::{Proxying, WebError, fetch};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub(super) struct Gateway<'a> {
    context: &'a Context,
    etcd: &'a Etcd,
    session: &'a Session,
}

/// What one call leaves for the next.
#[derive(Default)]
pub(in crate::calls) struct Session {
    /// The index of the endpoint that answered last. Calls start there, so a silent endpoint is
    /// waited for only once.
    preferred: AtomicUsize,
    token: Mutex<Option<HeaderValue>>,
}

/// Why one endpoint gave no answer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("failed: {0}")]
    Unreachable(#[from] WebError),
    #[error("wants a login")]
    NotLoggedIn,
    #[error("has no logins")]
    LoginsAreOff,
    #[error("refuses the user or the password")]
    WrongLogin,
    #[error("denies this user access")]
    Denied,
    #[error("takes no login by certificate at its JSON gateway")]
    CertificateLogin,
    #[error("says {0:?}")]
    Refused(String),
    #[error("is not etcd 3.4 or later")]
    NotEtcd,
}

impl<'a> Gateway<'a> {
    pub(super) fn new(context: &'a Context, etcd: &'a Etcd, session: &'a Session) -> Self {
        Self { context, etcd, session }
    }

    /// Tries each endpoint in turn. `method` is a path such as `kv/range`.
    pub(super) async fn call(self, method: &str, body: &Value) -> Result<Value, EtcdError> {
        let endpoints = self.etcd.endpoints();
        let from_preferred =
            endpoints.iter().enumerate().cycle().skip(self.session.preferred.load(Relaxed));
        let mut error = None;
        for (index, endpoint) in from_preferred.take(endpoints.len()) {
            let fault = match self.call_logged_in(endpoint, method, body).await {
                Ok(answer) => {
                    self.session.preferred.store(index, Relaxed);
                    return Ok(answer);
                }
                Err(fault) => fault,
            };
            // A refusal tells the operator more than another endpoint's silence.
            if error.is_none() || !matches!(fault, Fault::Unreachable(_)) {
                error = Some(EtcdError::Unusable { endpoint: endpoint.clone(), fault });
            }
        }
        Err(error.unwrap_or(EtcdError::NoEndpoint))
    }

    /// Calls with the last token, and once more with a new one if there is none or it has expired.
    async fn call_logged_in(
        self,
        endpoint: &BaseUrl,
        method: &str,
        body: &Value,
    ) -> Result<Value, Fault> {
        let token = self.session.token.lock().clone();
        let outcome = self.post(endpoint, method, body, token).await;
        let (Err(Fault::NotLoggedIn | Fault::LoginsAreOff), Some((user, password))) =
            (&outcome, self.etcd.login())
        else {
            return outcome;
        };
        let token = self.log_in(endpoint, user, password).await?;
        self.session.token.lock().clone_from(&token);
        self.post(endpoint, method, body, token).await
    }

    /// Returns a new token, or `None` if etcd needs none.
    async fn log_in(
        self,
        endpoint: &BaseUrl,
        user: &str,
        password: &str,
    ) -> Result<Option<HeaderValue>, Fault> {
        let login = json!({"name": user, "password": password});
        let answer = match self.post(endpoint, "auth/authenticate", &login, None).await {
            Err(Fault::LoginsAreOff) => return Ok(None),
            answer => answer?,
        };
        let token = answer["token"].as_str().and_then(|it| HeaderValue::from_str(it).ok());
        let mut token = token.ok_or(Fault::NotEtcd)?;
        token.set_sensitive(true);
        Ok(Some(token))
    }

    async fn post(
        self,
        endpoint: &BaseUrl,
        method: &str,
        body: &Value,
        token: Option<HeaderValue>,
    ) -> Result<Value, Fault> {
        let transport = self.context.transport();
        let mut request = transport.web(Proxying::Never)?.post(format!("{endpoint}/v3/{method}"));
        if let Some(token) = token {
            request = request.header(AUTHORIZATION, token);
        }
        let reply = fetch(request.json(body).timeout(TIMEOUT), 3 * MOST_DEFINITION_BYTES).await?;
        match serde_json::from_slice::<Value>(&reply.body) {
            Ok(answer) if answer["header"].is_object() => Ok(answer),
            Ok(answer) => Err(answer["message"].as_str().map_or(Fault::NotEtcd, Fault::of)),
            // This refusal alone is plain text.
            Err(_) if reply.body.starts_with(b"CommonName") => Err(Fault::CertificateLogin),
            Err(_) => Err(Fault::NotEtcd),
        }
    }
}

impl Fault {
    /// etcd gives unlike errors one code, so its own clients also tell them apart by their text.
    fn of(message: &str) -> Self {
        let says = |words: &[&str]| words.iter().any(|words| message.contains(words));
        if says(&["user name is empty", "invalid auth token", "revision of auth store is old"]) {
            Self::NotLoggedIn
        } else if says(&["authentication is not enabled"]) {
            Self::LoginsAreOff
        } else if says(&["authentication failed"]) {
            Self::WrongLogin
        } else if says(&["permission denied"]) {
            Self::Denied
        } else {
            Self::Refused(message.to_owned())
        }
    }

    pub(super) fn remedy(&self) -> &'static str {
        match self {
            Self::NotLoggedIn | Self::WrongLogin => {
                "give a login as USER:PASSWORD@ before the first host in --registry"
            }
            Self::Denied => "give the user a role that may read and write the registry's prefix",
            Self::CertificateLogin => {
                "give --origin-cert a certificate with no common name (CN), and a login as \
                 USER:PASSWORD@ before the first host in --registry"
            }
            _ => "check that it is up, and --registry",
        }
    }
}
