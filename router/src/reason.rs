//! Why a request was not answered from held data, or why its reply was not kept.

use cellway_mapping::Unkept;
use cellway_replica::{Miss, Refusal};

/// `Cache-Status`, the logs, status and metrics all give a reason by its [name](Self::name).
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Reason {
    /// The definition does not make a read of it.
    Unmapped(cellway_mapping::Reason),
    RequestTooLarge,
    /// Its WS-Security timestamp has expired.
    Expired,
    Observing,
    Write,
    /// Only the origin may answer it.
    Check,
    /// The child has heard of an invalidation that this router may have missed.
    CatchingUp,
    /// This router may miss an invalidation just now, so what it holds must not answer.
    Unassured,
    /// It asks for another protocol, such as WebSocket.
    Upgrade,
    /// It has trailers, which could change the answer.
    Trailers,
    /// Another router of the group owns its variant.
    Peer,
    NotHeld(Miss),
    ReplicaServerDeclined,
    StillOnDisk,
    /// A neighbour had it, going by its summary or by the range directory.
    Neighbour,
    Directory,
    /// A measurement was asked for with credentials, or with no tolerance.
    Credentials,
    NoTolerance,
    NotPolled,
    /// There was no memory for it.
    NoRoom,
    /// The routers above could not promise to pass invalidations on.
    NotVouched,
    /// `--cache-radius` leaves it to another router.
    OffTheRing,
    Unkept(Unkept),
    Refused(Refusal),
}

impl Reason {
    pub(crate) const NO_OPERATION: Self = Self::Unmapped(cellway_mapping::Reason::NoOperation);

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Unmapped(reason) => reason.name(),
            Self::RequestTooLarge => "request-too-large",
            Self::Expired => "expired",
            Self::Observing => "observing",
            Self::Write => "write",
            Self::Check => "check",
            Self::CatchingUp => "catching-up",
            Self::Unassured => "unassured",
            Self::Upgrade => "upgrade",
            Self::Trailers => "trailers",
            Self::Peer => "peer",
            Self::NotHeld(miss) => miss.name(),
            Self::ReplicaServerDeclined => "replica-server-declined",
            Self::StillOnDisk => "still-on-disk",
            Self::Neighbour => "neighbour",
            Self::Directory => "directory",
            Self::Credentials => "credentials",
            Self::NoTolerance => "no-tolerance",
            Self::NotPolled => "not-polled",
            Self::NoRoom => "no-room",
            Self::NotVouched => "not-vouched",
            Self::OffTheRing => "off-the-ring",
            Self::Unkept(why) => why.name(),
            Self::Refused(why) => why.name(),
        }
    }
}
