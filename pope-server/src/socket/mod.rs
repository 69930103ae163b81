//! Carries a session over a WebSocket.
//!
//! A tungstenite stream keeps buffers as large as the largest frame that it has seen. So the
//! sending half makes a stream when it has work and drops it afterwards, and an idle connection
//! holds none.

mod incoming;

use futures_util::{FutureExt, SinkExt};
use incoming::Reader;
use pope_core::protocol::Bytes;
use pope_core::session::{Service, Session, shutting_down};
use pope_core::{Code, Error};
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::io::{self, AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{self, Message};

/// How long calls in progress get to finish once the server is stopping.
pub const DRAIN: Duration = Duration::from_secs(5);
/// Browsers answer a ping by themselves, even for a page that is asleep.
const PING_EVERY: Duration = Duration::from_secs(20);
/// How long a closing connection gets to take its last frames.
const LINGER: Duration = Duration::from_secs(1);

pub async fn serve(
    stream: impl AsyncRead + AsyncWrite,
    peer: SocketAddr,
    service: &Arc<Service>,
    stopping: watch::Receiver<bool>,
    refusal: Option<Error>,
    trusted: &AtomicBool,
) {
    let session = service.connect();
    let (input, output) = io::split(stream);
    let (asides, due_asides) = mpsc::channel(4);
    let mut reader = Reader::new(input, &session, asides);
    let mut sending = pin!(send(output, &session, due_asides));

    let reason = match refusal {
        Some(refusal) => refusal,
        None => tokio::select! {
            reason = receive(&mut reader, &session, trusted) => reason,
            _ = &mut sending => return,
            reason = supervise(&session, stopping) => reason,
        },
    };
    match reason.code() {
        Code::Closed | Code::Connection => tracing::debug!(%peer, %reason, "a connection ended"),
        _ => tracing::warn!(%peer, %reason, "closed a connection"),
    }
    session.close(Some(&reason).filter(|reason| reason.code() != Code::Closed));
    // Closing with input unread would reset the connection, and the peer could miss the reason.
    let _ = timeout(LINGER, async { tokio::join!(sending, reader.discard()) }).await;
}

async fn receive(
    reader: &mut Reader<'_, impl AsyncRead + Unpin>,
    session: &Session,
    trusted: &AtomicBool,
) -> Error {
    loop {
        match reader.take().await {
            Ok(()) => trusted.store(session.is_authenticated(), Relaxed),
            Err(error) => return error,
        }
    }
}

async fn send(
    mut output: impl AsyncWrite + Unpin,
    session: &Session,
    mut asides: mpsc::Receiver<Message>,
) -> tungstenite::Result<()> {
    let mut pings = interval_at(Instant::now() + PING_EVERY, PING_EVERY);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let config = WebSocketConfig::default().read_buffer_size(0).write_buffer_size(32 << 10);
    loop {
        let message = tokio::select! {
            frame = session.next_frame() => frame.map_or_else(
                || Message::Close(Some(CloseFrame { code: CloseCode::Normal, reason: "".into() })),
                Message::binary,
            ),
            Some(message) = asides.recv() => message,
            _ = pings.tick() => Message::Ping(Bytes::new()),
        };
        let last = message.is_close();
        let burst = Box::pin(async {
            let half = io::join(io::empty(), &mut output);
            let mut socket =
                WebSocketStream::from_raw_socket(half, Role::Server, Some(config)).await;
            socket.feed(message).await?;
            // Replies that are ready together, as after a group commit, share a packet.
            for frame in std::iter::from_fn(|| session.next_frame().now_or_never()?).take(64) {
                socket.feed(Message::binary(frame)).await?;
            }
            socket.flush().await
        });
        burst.await?;
        if last {
            return Ok(output.shutdown().await?);
        }
    }
}

/// Runs until a deadline or a shutdown ends the session.
async fn supervise(session: &Session, mut stopping: watch::Receiver<bool>) -> Error {
    while timeout(Duration::from_secs(1), stopping.wait_for(|&stopping| stopping)).await.is_err() {
        if let Err(error) = session.tick() {
            return error;
        }
    }
    let deadline = Instant::now() + DRAIN;
    while !session.is_idle() && Instant::now() < deadline {
        sleep(Duration::from_millis(10)).await;
    }
    shutting_down()
}
