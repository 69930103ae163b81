//! Reads WebSocket messages (RFC 6455, section 5).
//!
//! tungstenite's reader allocates for a frame as soon as it sees the header. A frame must first be
//! admitted here, by its size and against the server's memory, so tungstenite parses only headers.

use pope_core::limits::FRAME_BYTES;
use pope_core::protocol::{self, Reply, malformed};
use pope_core::session::limits::SMALL_FRAME_BYTES;
use pope_core::session::{Room, Session};
use pope_core::{Code, Error, Result, Retry};
use std::io::Cursor;
use std::pin::pin;
use std::time::Duration;
use tokio::io::{self, AsyncRead, AsyncReadExt, BufReader};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Control, Data, OpCode};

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

struct Header {
    opcode: OpCode,
    is_final: bool,
    mask: [u8; 4],
    payload: usize,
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
    async fn message(&mut self, mut header: Header) -> Result<Option<(Vec<u8>, Option<Room>)>> {
        let (mut message, mut room, mut begun, mut pace) = (Vec::new(), None, false, Pace::new());
        loop {
            match (header.opcode, begun) {
                (OpCode::Data(Data::Binary), false) | (OpCode::Data(Data::Continue), true) => {
                    begun = true;
                    let size = message.len().saturating_add(header.payload);
                    self.session.check_size(size)?;
                    if size > SMALL_FRAME_BYTES && room.is_none() {
                        // Growing a reservation could deadlock, so an unknown size takes the largest.
                        let bytes = if header.is_final { size } else { FRAME_BYTES };
                        room = Some(self.session.reserve(bytes).await);
                        message.reserve_exact(bytes - message.len());
                        pace = Pace::new();
                    }
                    self.read_payload(&header, &mut message, &mut pace).await?;
                    if header.is_final {
                        return Ok(Some((message, room)));
                    }
                }
                (OpCode::Control(control), _) => {
                    let mut payload = Vec::new();
                    self.read_payload(&header, &mut payload, &mut pace).await?;
                    match control {
                        Control::Ping => drop(self.asides.try_send(Message::Pong(payload.into()))),
                        Control::Pong => {}
                        Control::Close => return Err(gone()),
                        Control::Reserved(_) => return Err(malformed("WebSocket frame")),
                    }
                    if !begun {
                        return Ok(None);
                    }
                }
                (OpCode::Data(Data::Text), _) => return Err(malformed("text frame")),
                (OpCode::Data(_), _) => return Err(malformed("WebSocket frame")),
            }
            header = pace.keep(read_header(&mut self.input)).await?;
        }
    }

    /// Adds a frame's payload to `into`, unmasked.
    async fn read_payload(
        &mut self,
        header: &Header,
        into: &mut Vec<u8>,
        pace: &mut Pace,
    ) -> Result<()> {
        let start = into.len();
        into.reserve(header.payload);
        let mut rest = (&mut self.input).take(header.payload as u64);
        while rest.limit() > 0 {
            match pace.keep(async { rest.read_buf(into).await.map_err(|_| gone()) }).await? {
                0 => return Err(gone()),
                count => pace.received += count,
            }
        }
        let (words, tail) = into[start..].as_chunks_mut();
        for word in words {
            *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(header.mask)).to_ne_bytes();
        }
        tail.iter_mut().zip(header.mask).for_each(|(byte, mask)| *byte ^= mask);
        Ok(())
    }
}

/// Reads a header, and refuses one that a client may not send when no extension was agreed.
async fn read_header(input: &mut (impl AsyncRead + Unpin)) -> Result<Header> {
    let mut bytes = Vec::with_capacity(14);
    loop {
        bytes.push(input.read_u8().await.map_err(|_| gone())?);
        let parsed = FrameHeader::parse(&mut Cursor::new(&bytes))
            .map_err(|_| malformed("WebSocket frame"))?;
        let Some((header, length)) = parsed else { continue };
        let FrameHeader { opcode, is_final, rsv1, rsv2, rsv3, mask } = header;
        let payload = usize::try_from(length).unwrap_or(usize::MAX);
        let fits = matches!(opcode, OpCode::Data(_)) || (is_final && payload <= CONTROL_BYTES);
        return match mask {
            Some(mask) if fits && !(rsv1 || rsv2 || rsv3) => {
                Ok(Header { opcode, is_final, mask, payload })
            }
            _ => Err(malformed("WebSocket frame")),
        };
    }
}

/// A deadline that progress renews.
struct Pace {
    /// The bytes of payload since the deadline was set.
    received: usize,
    deadline: Instant,
}

impl Pace {
    fn new() -> Self {
        Self { received: 0, deadline: Instant::now() + PACE.1 }
    }

    async fn keep<T>(&mut self, reading: impl Future<Output = Result<T>>) -> Result<T> {
        let mut reading = pin!(reading);
        loop {
            match timeout_at(self.deadline, &mut reading).await {
                Ok(outcome) => return outcome,
                Err(_) if self.received >= PACE.0 => *self = Self::new(),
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
