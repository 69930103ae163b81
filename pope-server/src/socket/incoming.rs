//! Reads messages, and admits each frame by its header before tungstenite allocates for it.

use futures_util::StreamExt;
use pope_core::limits::FRAME_BYTES;
use pope_core::protocol::{self, Bytes, Reply, malformed};
use pope_core::session::limits::SMALL_FRAME_BYTES;
use pope_core::session::{Room, Session};
use pope_core::{Code, Error, Result, Retry};
use std::future::poll_fn;
use std::io::Cursor;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{self, AsyncRead, AsyncReadExt, BufReader, ReadBuf};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::OpCode;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{self, Message};

/// A peer that sends nothing for this long, not even a pong, is gone.
const SILENCE: Duration = Duration::from_secs(60);
/// A message that has begun holds memory that others may wait for, so it must keep this pace.
const PACE: (usize, Duration) = (32 << 10, Duration::from_secs(10));
/// A client's ping cannot overtake a slow frame, and buffers on the way hide that frame's progress
/// from it. So it is told this often that the server is alive.
const REASSURE_EVERY: Duration = Duration::from_millis(500);
/// RFC 6455's limit on a ping, pong or close.
const CONTROL_BYTES: usize = 125;

pub struct Reader<'a, R> {
    input: BufReader<R>,
    session: &'a Session,
    /// Messages that the other half sends beside the session's.
    asides: mpsc::Sender<Message>,
}

#[derive(Default)]
struct Header {
    /// As sent.
    bytes: Vec<u8>,
    payload: usize,
    is_control: bool,
    is_final: bool,
}

impl<'a, R: AsyncRead + Unpin> Reader<'a, R> {
    pub fn new(input: R, session: &'a Session, asides: mpsc::Sender<Message>) -> Self {
        Self { input: BufReader::with_capacity(2048, input), session, asides }
    }

    /// Takes in one message. The error is `CLOSED` if the peer has left.
    pub async fn take(&mut self) -> Result<()> {
        let header = timeout(SILENCE, read_header(&mut self.input)).await;
        let header = header.map_err(|_| too_slow("the connection was silent for a minute"))??;
        let (session, asides) = (self.session, self.asides.clone());
        let mut taking = Box::pin(async {
            let Some((frame, room)) = self.message(header).await? else { return Ok(()) };
            session.receive_in(frame, room).await
        });
        loop {
            if let Ok(outcome) = timeout(REASSURE_EVERY, &mut taking).await {
                return outcome;
            }
            if session.is_authenticated() {
                drop(asides.try_send(Message::binary(protocol::encode(0, &Reply::Done))));
            }
        }
    }

    /// Reads until the peer closes its side.
    pub async fn discard(&mut self) {
        if io::copy(&mut self.input, &mut io::sink())
            .await
            .is_err_and(|error| error.kind() == io::ErrorKind::QuotaExceeded)
        {
            std::future::pending().await
        }
    }

    /// Reads the message that starts with this header. A lone ping or pong gives `None`.
    async fn message(&mut self, mut header: Header) -> Result<Option<(Bytes, Option<Room>)>> {
        let received = AtomicUsize::new(0);
        let mut pace = Pace::new(&received);
        let gate = Gate { input: &mut self.input, header: Header::default(), received: &received };
        let buffer =
            header.payload.saturating_add(header.bytes.len()).clamp(128, SMALL_FRAME_BYTES);
        let config = WebSocketConfig::default().read_buffer_size(buffer);
        // The pongs that it writes by itself are discarded: only the other half may write.
        let mut socket = WebSocketStream::from_raw_socket(
            io::join(gate, io::sink()),
            Role::Server,
            Some(config),
        )
        .await;

        let (lone_control, mut size, mut room) = (header.is_control, 0usize, None);
        loop {
            if !header.is_control {
                size = size.saturating_add(header.payload);
                self.session.check_size(size)?;
                if size > SMALL_FRAME_BYTES && room.is_none() {
                    // Growing a reservation could deadlock, so an unknown size takes the largest.
                    room = Some(
                        self.session
                            .reserve(if header.is_final { size } else { FRAME_BYTES })
                            .await,
                    );
                    pace = Pace::new(&received);
                }
            }
            socket.get_mut().reader_mut().header = header;
            let frame = poll_fn(|context| match socket.poll_next_unpin(context) {
                Poll::Pending if socket.get_ref().reader().is_shut() => Poll::Ready(Ok(None)),
                Poll::Pending => Poll::Pending,
                Poll::Ready(Some(Ok(message))) => Poll::Ready(Ok(Some(message))),
                Poll::Ready(Some(Err(tungstenite::Error::Io(_))) | None) => {
                    Poll::Ready(Err(gone()))
                }
                Poll::Ready(Some(Err(_))) => Poll::Ready(Err(malformed("WebSocket frame"))),
            });
            match pace.keep(frame).await? {
                Some(Message::Binary(frame)) => return Ok(Some((frame, room))),
                Some(Message::Ping(payload)) => {
                    drop(self.asides.try_send(Message::Pong(Bytes::copy_from_slice(&payload))))
                }
                Some(Message::Close(_)) => return Err(gone()),
                Some(Message::Pong(_)) | None => {}
                Some(_) => return Err(malformed("text frame")),
            }
            if lone_control {
                return Ok(None);
            }
            header = pace.keep(read_header(socket.get_mut().reader_mut().input)).await?;
        }
    }
}

async fn read_header(input: &mut (impl AsyncRead + Unpin)) -> Result<Header> {
    let mut bytes = Vec::with_capacity(14);
    loop {
        bytes.push(input.read_u8().await.map_err(|_| gone())?);
        let parsed = FrameHeader::parse(&mut Cursor::new(&bytes))
            .map_err(|_| malformed("WebSocket frame"))?;
        let Some((header, length)) = parsed else { continue };
        let payload = usize::try_from(length).unwrap_or(usize::MAX);
        let is_control = matches!(header.opcode, OpCode::Control(_));
        if is_control && payload > CONTROL_BYTES {
            return Err(malformed("WebSocket frame"));
        }
        return Ok(Header { bytes, payload, is_control, is_final: header.is_final });
    }
}

/// Lets through one admitted frame, and nothing after it.
struct Gate<'a, R> {
    input: &'a mut R,
    /// What is left of that frame.
    header: Header,
    received: &'a AtomicUsize,
}

impl<R> Gate<'_, R> {
    fn is_shut(&self) -> bool {
        self.header.bytes.is_empty() && self.header.payload == 0
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for Gate<'_, R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // No waker is needed: the caller sees that the gate is shut, and admits the next frame.
        if self.is_shut() {
            return Poll::Pending;
        }
        let start = self.header.bytes.len().min(buffer.remaining());
        if start > 0 {
            buffer.put_slice(self.header.bytes.drain(..start).as_slice());
            return Poll::Ready(Ok(()));
        }
        let mut part = ReadBuf::new(
            buffer.initialize_unfilled_to(self.header.payload.min(buffer.remaining())),
        );
        ready!(Pin::new(&mut *self.input).poll_read(context, &mut part))?;
        let count = part.filled().len();
        if count == 0 {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        buffer.advance(count);
        self.header.payload -= count;
        self.received.fetch_add(count, Relaxed);
        Poll::Ready(Ok(()))
    }
}

/// A deadline that progress renews.
struct Pace<'a> {
    received: &'a AtomicUsize,
    mark: usize,
    deadline: Instant,
}

impl<'a> Pace<'a> {
    fn new(received: &'a AtomicUsize) -> Self {
        Self { received, mark: received.load(Relaxed), deadline: Instant::now() + PACE.1 }
    }

    async fn keep<T>(&mut self, reading: impl Future<Output = Result<T>>) -> Result<T> {
        let mut reading = pin!(reading);
        loop {
            match timeout_at(self.deadline, &mut reading).await {
                Ok(outcome) => return outcome,
                Err(_) if self.received.load(Relaxed) - self.mark >= PACE.0 => {
                    *self = Self::new(self.received)
                }
                Err(_) => return Err(too_slow("a frame arrived too slowly")),
            }
        }
    }
}

fn too_slow(message: &str) -> Error {
    Code::Timeout.error(message).with_retry(Retry::Again)
}

fn gone() -> Error {
    Code::Closed.error("the peer closed the connection")
}
