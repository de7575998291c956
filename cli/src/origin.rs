//! Calls an origin directly, for `cellway init`, `learn` and `verify`.

use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use cellway_mapping::{BaseUrl, Reply, Request};
use http::{HeaderMap, Method, StatusCode, Uri};
use url::Position;

use crate::client::{self, Client, LostRedirect, Redirects};

#[derive(Clone)]
pub(crate) struct Origin {
    pub(crate) url: BaseUrl,
    client: Arc<Client>,
}

/// What a GET found, after any redirects.
pub(crate) struct Document {
    /// The server that had it.
    pub(crate) origin: Origin,
    pub(crate) url: Uri,
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    /// This is empty unless the reply was a success, and was text.
    pub(crate) text: String,
}

impl Origin {
    pub(crate) fn new(url: BaseUrl, client: Client) -> Self {
        Self { url, client: Arc::new(client) }
    }

    /// Sends `request` as a router would, which follows no redirect.
    pub(crate) async fn send(&self, request: &Request) -> anyhow::Result<Reply> {
        let (_, reply) = self.exchange(request, Redirects::None).await?;
        Ok(reply)
    }

    /// Gets `target`, from wherever the server says that it is.
    pub(crate) async fn fetch(&self, target: &str) -> anyhow::Result<Document> {
        let (found_at, reply) = self.exchange(&get(target)?, Redirects::Anywhere).await?;
        let url = found_at[..Position::AfterQuery].parse::<Uri>().ok();
        let (server, url) =
            url.and_then(|url| Some((BaseUrl::of(&url)?, url))).with_context(|| {
                format!("{} redirects to an unusable URL; give the one that clients use", self.url)
            })?;
        // A URL that was parsed has lost its default port, which the user may have spelt out.
        let is_same = url::Url::parse(&self.url.to_string())?.origin() == found_at.origin();
        let server = if is_same { self.url.clone() } else { server };
        Ok(Document {
            origin: Self { url: server, client: self.client.clone() },
            url,
            text: reply.document().filter(|_| reply.status.is_success()).unwrap_or_default(),
            status: reply.status,
            headers: reply.headers,
        })
    }

    /// Like [`Self::fetch`], from whatever server `url` names.
    pub(crate) async fn fetch_url(&self, url: &url::Url) -> anyhow::Result<Document> {
        let server =
            format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort]);
        let server = server.parse().map_err(|_| anyhow!("it is no http or https URL"))?;
        Self { url: server, client: self.client.clone() }
            .fetch(&url[Position::BeforePath..Position::AfterQuery])
            .await
    }

    /// Gets `target` to see whether the server has such a thing. Servers send unknown paths to
    /// login pages and round in circles, so a redirect that leads nowhere only means that it has
    /// not.
    pub(crate) async fn probe(&self, target: &str) -> anyhow::Result<Option<Document>> {
        match self.fetch(target).await {
            Err(error) if error.is::<LostRedirect>() => {
                eprintln!("warning: {error}");
                Ok(None)
            }
            fetched => fetched.map(Some),
        }
    }

    /// The last URL that was asked, and its reply.
    async fn exchange(
        &self,
        request: &Request,
        redirects: Redirects,
    ) -> anyhow::Result<(url::Url, Reply)> {
        let unreachable = |why: anyhow::Error| {
            if why.is::<LostRedirect>() {
                return why;
            }
            anyhow!(
                "cannot reach {}: {why}; check the address, and that the server is up",
                self.url
            )
        };
        let response =
            self.client.send(&self.url, request, redirects).await.map_err(unreachable)?;
        let url = response.url().clone();
        Ok((url, client::read_whole(response).await.map_err(unreachable)?))
    }
}

impl Document {
    /// Checks that the server gave it.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        let remedy = match self.status.as_u16() {
            200..300 => return Ok(()),
            401 | 403 => {
                "give a login that it takes, with --header 'Name: value' or as http://USER:PASSWORD@HOST/PATH"
            }
            407 => "give the proxy's login in HTTP_PROXY or HTTPS_PROXY",
            500.. => "check that the service is up",
            _ => "check the address",
        };
        bail!("the server answers {}; {remedy}", self.status)
    }

    /// Its value, or `null` if it is not JSON.
    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.text).unwrap_or_default()
    }
}

pub(crate) fn get(target: &str) -> anyhow::Result<Request> {
    Ok(Request {
        method: Method::GET,
        target: target.parse()?,
        headers: HeaderMap::new(),
        body: "".into(),
    })
}
