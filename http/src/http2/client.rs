//! The client's end, towards a parent or a peer: one connection for any number of requests.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use http::header::CONTENT_LENGTH;
use tokio_util::task::AbortOnDropHandle;

use super::{
    MAX_HEAD_SIZE, MESH_CONNECTION_WINDOW, MESH_WINDOW, put_header, read_body, take_header,
    write_body,
};
use crate::connection::Io;
use crate::message::{REASON, SPELLING};
use crate::timer::Timer;
use crate::{Body, Endpoint, Outgoing, Response, ResponseSpelling, SendError, Spelling};

/// A handle to an HTTP/2 connection, which lasts until its handles and streams are all dropped.
#[derive(Clone)]
pub(crate) struct Session(SendRequest<Bytes>);

impl Session {
    pub(crate) async fn open(io: Box<dyn Io>) -> Result<Self, h2::Error> {
        let (sender, connection) = Builder::new()
            .enable_push(false)
            .max_header_list_size(MAX_HEAD_SIZE)
            .initial_window_size(MESH_WINDOW)
            .initial_connection_window_size(MESH_CONNECTION_WINDOW)
            .handshake(io)
            .await?;
        tokio::spawn(connection);
        Ok(Self(sender))
    }

    /// Whether the other end has neither closed it nor begun to.
    pub(crate) fn is_open(&mut self) -> bool {
        let context = &mut std::task::Context::from_waker(std::task::Waker::noop());
        !matches!(self.0.poll_ready(context), Poll::Ready(Err(_)))
    }

    pub(crate) async fn exchange(
        mut self,
        server: Endpoint<'_>,
        mut request: Outgoing<'_>,
        timeout: Duration,
    ) -> Result<Response, SendError> {
        request.body = request.trailers.make_room(request.body);
        let broken = |error: h2::Error| SendError::Broken(error.to_string());
        let mut head = http::Request::builder()
            .method(request.method)
            .uri(format!("{server}{}", request.target))
            .body(())?;
        let headers = head.headers_mut();
        for (name, value) in request.all_headers() {
            headers.append(name, value.clone());
        }
        headers.extend(request.stated_length().map(|length| (CONTENT_LENGTH, length.into())));
        put_header(headers, SPELLING, &request.spelling.0);

        let Outgoing { body, interims, trailers, .. } = request;
        let (mut reply, mut outgoing) = self
            .0
            .send_request(head, body.length() == Some(0))
            .map_err(|error| SendError::Connect(format!("{}: {error}", server.host())))?;
        let mut upload = match body {
            Body::Full(bytes) if bytes.is_empty() => None,
            Body::Full(bytes) => outgoing.send_data(bytes, true).map(|()| None).map_err(broken)?,
            body => Some(AbortOnDropHandle::new(tokio::spawn(write_body(
                outgoing,
                body,
                trailers.clone(),
                timeout,
            )))),
        };
        let mut timer = Timer::default();
        let waiting = poll_fn(|context| {
            while let Poll::Ready(Some(Ok(interim))) = reply.poll_informational(context) {
                let (parts, ()) = interim.into_parts();
                interims.pass(parts.status, parts.headers, &ResponseSpelling::default());
            }
            if let Poll::Ready(reply) = Pin::new(&mut reply).poll(context) {
                return Poll::Ready(reply.map_err(broken));
            }
            // While the body is being sent, its own waits are what is limited.
            upload.take_if(|upload| Pin::new(upload).poll(context).is_ready());
            if upload.is_some() {
                Poll::Pending
            } else {
                timer.poll(context, timeout).map(|silence| Err(silence.into()))
            }
        });
        let (mut parts, incoming) = waiting.await?.into_parts();
        if let Some(upload) = upload {
            upload.detach();
        }
        if let Some(spelling) = take_header(&mut parts.headers, SPELLING) {
            parts.extensions.insert(ResponseSpelling {
                names: Spelling(spelling),
                reason: take_header(&mut parts.headers, REASON),
            });
        }
        let (body, trailers) = read_body(incoming, &parts.headers, timeout);
        let mut response = Response::from_parts(parts, body);
        trailers.attach_to(&mut response);
        Ok(response)
    }
}
