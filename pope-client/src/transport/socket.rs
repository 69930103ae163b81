//! An open WebSocket, and the task that reads and writes it.

use futures_util::future::select;
use futures_util::{SinkExt, StreamExt};
use pope_core::client::{Inbox, Socket};
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::{Error, Message};

/// How long a socket that has been given up may take to say goodbye.
const FAREWELL: Duration = Duration::from_secs(1);

/// What a socket's bytes say about its health, before they add up to a frame.
pub(super) struct Meter {
    inbox: Inbox,
    /// Framing counts as it leaves but not as it is queued, so this errs low.
    buffered: AtomicU64,
}

struct Handle {
    frames: mpsc::UnboundedSender<Vec<u8>>,
    meter: Arc<Meter>,
    /// Stops the task when it is dropped, even in the middle of a write.
    _alive: oneshot::Sender<()>,
}

impl Socket for Handle {
    fn send(&mut self, frame: Vec<u8>) {
        self.meter.buffered.fetch_add(frame.len() as u64, Relaxed);
        // If the task has ended, it has told the inbox.
        let _ = self.frames.send(frame);
    }

    fn buffered(&self) -> u64 {
        self.meter.buffered.load(Relaxed)
    }
}

pub(super) fn start(
    stream: WebSocketStream<impl AsyncRead + AsyncWrite + Unpin + Send + 'static>,
    meter: Arc<Meter>,
) -> Box<dyn Socket> {
    let (frames, mut queued) = mpsc::unbounded_channel::<Vec<u8>>();
    let (_alive, dropped) = oneshot::channel();
    let inbox = meter.inbox.clone();
    tokio::spawn(async move {
        let (mut sink, mut source) = stream.split();
        // Reading never waits for writing: the server stops reading until its replies are taken.
        let write = async {
            while let Some(frame) = queued.recv().await {
                sink.feed(Message::Binary(frame.into())).await?;
                if queued.is_empty() {
                    sink.flush().await?;
                }
            }
            Ok::<_, Error>(())
        };
        let read = async {
            loop {
                match source.next().await {
                    Some(Ok(Message::Binary(frame))) => inbox.frame(&frame),
                    Some(Ok(Message::Text(_)) | Err(Error::Capacity(_) | Error::Utf8(_))) => {
                        return inbox.malformed();
                    }
                    Some(Ok(Message::Close(_)) | Err(_)) | None => return,
                    Some(Ok(_)) => {}
                }
            }
        };
        select(dropped, select(pin!(write), pin!(read))).await;
        inbox.closed();
        // The peer may be gone, and nothing depends on its hearing this.
        let _ = tokio::time::timeout(FAREWELL, sink.close()).await;
    });
    Box::new(Handle { frames, meter, _alive })
}

/// A TCP stream that reports the bytes that pass, so that a slow link is not taken for a dead one.
pub(super) struct Metered {
    tcp: TcpStream,
    meter: Arc<Meter>,
}

impl Metered {
    pub fn new(tcp: TcpStream, inbox: Inbox) -> Self {
        Self { tcp, meter: Arc::new(Meter { inbox, buffered: AtomicU64::new(0) }) }
    }

    pub fn meter(&self) -> Arc<Meter> {
        self.meter.clone()
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.tcp).poll_read(context, buffer))?;
        if buffer.filled().len() > before {
            self.meter.inbox.progress();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.tcp).poll_write(context, bytes))?;
        let less = |buffered: u64| Some(buffered.saturating_sub(written as u64));
        let _ = self.meter.buffered.fetch_update(Relaxed, Relaxed, less);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(context)
    }
}
