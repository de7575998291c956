//! A TCP relay that behaves like a long link: a fixed delay, and bandwidth that all its
//! connections share.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// Connections take turns on the link in pieces of this size.
const PIECE: usize = 4096;
/// The most pieces of one connection in flight, like a TCP window.
const WINDOW: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub round_trip: Duration,
    /// In each direction.
    pub megabits_per_s: f64,
}

/// One direction of the link.
struct Lane {
    link: Link,
    free_at: Mutex<Instant>,
}

/// Relays connections to `target` until the future is dropped, which also cuts them.
pub async fn shape(listener: TcpListener, target: String, link: Link) -> io::Result<()> {
    let lanes = Arc::new([(); 2].map(|()| Lane { link, free_at: Mutex::new(Instant::now()) }));
    let mut connections = JoinSet::new();
    loop {
        let (near, _) = listener.accept().await?;
        let target = target.clone();
        let lanes = lanes.clone();
        while connections.try_join_next().is_some() {}
        connections.spawn(async move {
            // TCP's handshake.
            sleep(link.round_trip).await;
            let far = TcpStream::connect(target).await?;
            near.set_nodelay(true)?;
            far.set_nodelay(true)?;
            let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
            tokio::try_join!(lanes[0].carry(from_near, to_far), lanes[1].carry(from_far, to_near))
        });
    }
}

impl Lane {
    async fn carry(&self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> io::Result<()> {
        let (in_flight, mut arriving) = mpsc::channel::<(Instant, Vec<u8>)>(WINDOW);
        let send = async move {
            let mut piece = [0; PIECE];
            while let size @ 1.. = from.read(&mut piece).await? {
                let (starts, ends) = self.reserve(size);
                _ = in_flight.send((ends + self.link.round_trip / 2, piece[..size].to_vec())).await;
                // A little ahead, since timers are coarse and the link should not idle.
                sleep_until(starts - Duration::from_millis(2)).await;
            }
            Ok(())
        };
        let deliver = async move {
            while let Some((arrives, piece)) = arriving.recv().await {
                sleep_until(arrives).await;
                to.write_all(&piece).await?;
            }
            to.shutdown().await
        };
        tokio::try_join!(send, deliver).map(drop)
    }

    fn reserve(&self, bytes: usize) -> (Instant, Instant) {
        let mut free_at = self.free_at.lock();
        let starts = Instant::now().max(*free_at);
        *free_at = starts + Duration::from_secs_f64(bytes as f64 * 8e-6 / self.link.megabits_per_s);
        (starts, *free_at)
    }
}
