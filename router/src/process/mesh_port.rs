//! Checks each request from another router, and hands it to the part that its channel names.

use std::convert::Infallible;
use std::fmt::Display;
use std::sync::Arc;

use cellway_http::{Buffered, Handler, Incoming, Response, compression, parsed};
use cellway_protocol::bounds::Side;
use http::{HeaderMap, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::pacing::Pacers;
use super::{Process, TreeRouter};
use crate::measuring::serve_square;
use crate::messages::call::Refusal;
use crate::messages::{Channel, LARGEST_LETTER, MOST_DEFINITION_BYTES, header, text_reply};
use crate::outbound::Sender;
use crate::transport::Greeter;

pub(crate) struct MeshPort {
    process: Arc<Process>,
    pacers: Pacers,
}

/// Why a request is turned away.
#[derive(Debug, thiserror::Error)]
enum Rejection {
    #[error(
        "the token is missing or wrong: this is a mesh port, for routers only; give every router \
         the same CELLWAY_TOKEN"
    )]
    Token,
    #[error(
        "this router speaks mesh protocol {}; upgrade the older router",
        cellway_protocol::VERSION
    )]
    Version,
    #[error("Cellway-Channel is missing or unknown")]
    Channel,
    #[error("it is not in that root's tree")]
    Tree,
}

impl Handler for MeshPort {
    async fn handle(&self, request: Incoming) -> Response {
        if Greeter::is_challenge(&request.headers) {
            return self.answer_challenge(&request.headers);
        }
        self.route(request).await.unwrap_or_else(|rejection| {
            let status = match rejection {
                Rejection::Token => StatusCode::UNAUTHORIZED,
                Rejection::Version | Rejection::Channel => StatusCode::BAD_REQUEST,
                Rejection::Tree => StatusCode::SERVICE_UNAVAILABLE,
            };
            text_reply(status, rejection.to_string())
        })
    }
}

impl MeshPort {
    pub(crate) fn new(process: Arc<Process>) -> Self {
        Self { pacers: Pacers::new(process.context().clock()), process }
    }

    async fn route(&self, request: Incoming) -> Result<Response, Rejection> {
        let process = &self.process;
        let channel = self.check(&request.headers)?;
        // The first four channels are for the router as a whole, and the rest for one of its trees.
        let is_for_tree = !matches!(
            channel,
            Channel::Measure | Channel::MeasureAside | Channel::Gossip | Channel::Locate
        );
        let named = if is_for_tree { self.named_tree(&request.headers)? } else { None };
        let router = named.as_ref().unwrap_or(process.forest().first());
        let sender = match channel {
            Channel::Measure => return Ok(process.measuring().accept_link(&request, Side::Child)),
            Channel::MeasureAside => {
                return Ok(process.measuring().accept_link(&request, Side::Aside));
            }
            Channel::Gossip => {
                let hear = |gossip| process.membership().hear(gossip);
                return Ok(Box::pin(answer_letter(request, hear)).await);
            }
            Channel::Locate => {
                let serve =
                    |lookup| Ok::<_, Infallible>(serve_square(process.membership(), &lookup));
                return Ok(Box::pin(answer_letter(request, serve)).await);
            }
            Channel::Note => {
                let hear = |note| Ok::<_, Infallible>(router.neighbours().hear(note));
                return Ok(Box::pin(answer_letter(request, hear)).await);
            }
            Channel::Call => return Ok(Box::pin(answer_call(router, request)).await),
            Channel::Link => return Ok(router.control().accept_link(&request)),
            Channel::Relay => Sender::Child,
            Channel::Fill => Sender::Fill,
            Channel::Check => Sender::Check,
            Channel::Peer => Sender::Peer,
            Channel::Around => Sender::Neighbour,
        };

        let headers = &request.headers;
        let wants_deflate = headers.contains_key(compression::DEFLATE);
        let pace = parsed(headers, &header::FILL_RATE).zip(parsed(headers, &header::IDENTITY));
        let mut response = router.proxy().serve(request, sender).await;
        if let Some((rate, child)) = pace {
            response = response.map(|body| self.pacers.pace(body, child, rate));
        }
        Ok(if wants_deflate { compression::deflate(response) } else { response })
    }

    fn answer_challenge(&self, headers: &HeaderMap) -> Response {
        let Some(proof) = self.process.context().transport().greeter().answer(headers) else {
            return text_reply(StatusCode::UNAUTHORIZED, Greeter::WRONG_TOKEN);
        };
        let mut response = Response::default();
        response.headers_mut().extend([proof]);
        response
    }

    fn check(&self, headers: &HeaderMap) -> Result<Channel, Rejection> {
        if !self.process.context().config().token.accepts(headers.get(header::TOKEN)) {
            return Err(Rejection::Token);
        }
        if parsed(headers, &header::PROTOCOL) != Some(cellway_protocol::VERSION) {
            return Err(Rejection::Version);
        }
        headers.get(header::CHANNEL).and_then(Channel::parse).ok_or(Rejection::Channel)
    }

    /// The tree that a member of a mesh names. Other routers name none.
    fn named_tree(&self, headers: &HeaderMap) -> Result<Option<Arc<TreeRouter>>, Rejection> {
        let Some(root) = headers.get(header::TREE) else { return Ok(None) };
        let router = self.process.forest().of_root(root.as_bytes()).ok_or(Rejection::Tree)?;
        router.tree().note_joined();
        Ok(Some(router))
    }
}

async fn answer_call(router: &TreeRouter, request: Incoming) -> Response {
    let call = match cellway_http::buffer(request.body, 2 * MOST_DEFINITION_BYTES, None).await {
        Ok(Buffered::Whole(json)) => serde_json::from_slice(&json).ok(),
        _ => None,
    };
    let answer = match call {
        Some(call) => router.calls().call(call).await,
        None => Err(Refusal::new(StatusCode::BAD_REQUEST, "the call is malformed or too large")),
    };
    text_reply(StatusCode::OK, serde_json::to_string(&answer).unwrap_or_default())
}

/// Reads a small JSON message, and answers with what `heed` makes of it.
async fn answer_letter<Letter: DeserializeOwned, Answer: Serialize, Why: Display>(
    request: Incoming,
    heed: impl FnOnce(Letter) -> Result<Answer, Why>,
) -> Response {
    let refuse = |why: String| text_reply(StatusCode::CONFLICT, why);
    let Ok(Buffered::Whole(json)) = cellway_http::buffer(request.body, LARGEST_LETTER, None).await
    else {
        return refuse("the letter broke off, or is too large".to_owned());
    };
    match serde_json::from_slice(&json).map(heed) {
        Ok(Ok(answer)) => {
            text_reply(StatusCode::OK, serde_json::to_string(&answer).unwrap_or_default())
        }
        Ok(Err(why)) => refuse(why.to_string()),
        Err(error) => refuse(format!("the letter is malformed: {error}")),
    }
}
