//! The reasons for refusing a message.

use http::StatusCode;

/// Why a message cannot be read. A client gets the text as the body of the refusal.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(super) enum Malformed {
    #[error("this is not valid HTTP/1.1; check the port and the scheme")]
    NotHttp,
    #[error("the head is over 64 KiB or has too many headers; send less")]
    HeadTooLarge,
    #[error("the URL is not valid; percent-encode it")]
    Target,
    #[error("a request needs one Host header; send one")]
    Host,
    #[error("Content-Length is not one number; correct it")]
    ContentLength,
    /// The body is chunked, but has another coding inside that.
    #[error("{ONLY_CHUNKED}")]
    UnsupportedCoding,
    /// The transfer coding does not say where the body ends.
    #[error("{ONLY_CHUNKED}")]
    NotChunked,
    #[error("the request took too long to arrive; send it again")]
    TimedOut,
    #[error("the body broke off; send it again")]
    Truncated,
}

const ONLY_CHUNKED: &str =
    "the only transfer coding is `chunked`, in HTTP/1.1; send that or a Content-Length";

impl Malformed {
    /// The status with which a server refuses the request.
    pub(super) fn status(self) -> StatusCode {
        match self {
            Self::HeadTooLarge => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::UnsupportedCoding => StatusCode::NOT_IMPLEMENTED,
            Self::TimedOut => StatusCode::REQUEST_TIMEOUT,
            Self::NotHttp
            | Self::Target
            | Self::Host
            | Self::ContentLength
            | Self::NotChunked
            | Self::Truncated => StatusCode::BAD_REQUEST,
        }
    }
}
