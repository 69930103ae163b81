//! mOPE (Popa, Li and Zeldovich, 2013), as the POPE paper's evaluation runs it: a B-tree with at most
//! four labels in a node, and one round for each node on the way down.
//!
//! It uses POPE's cipher and a WebSocket on loopback. In its favour, its server is a thread that keeps
//! everything in memory, writes nothing to disk, and computes no encodings.

use crate::workload::{Digest, Outcome, Table, Texts, fields, scramble};
use pope_core::cipher::{Header, Opener, Sealer, SystemRandom};
use pope_core::protocol::{Batch, BatchBuilder, Bytes, SealedRow};
use pope_core::schema::{PlainRows, Schema, Value};
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::sync::Arc;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Message, WebSocket};

const NODE_LABELS: usize = 4;
const SEALED_LABEL: usize = 32;
const PLAIN_LABEL: usize = 16;

// The first byte of a message. A call is `INSERT` or `RANGE`, then any number of `PLACE`, then `DONE`.
const INSERT: u8 = 0;
const RANGE: u8 = 1;
/// A label and a node's labels. The answer is one byte: how many of those are less than the first.
const PLACE: u8 = 2;
const DONE: u8 = 3;

struct Socket(WebSocket<TcpStream>);

impl Socket {
    fn new(stream: TcpStream, role: Role) -> Outcome<Self> {
        stream.set_nodelay(true)?;
        // Each read clears its buffer first, and nearly all messages are small.
        let config = WebSocketConfig::default().read_buffer_size(4096).max_frame_size(None);
        Ok(Self(WebSocket::from_raw_socket(stream, role, Some(config.max_message_size(None)))))
    }

    fn send(&mut self, parts: &[&[u8]]) -> Outcome<()> {
        Ok(self.0.send(Message::binary(parts.concat()))?)
    }

    fn receive(&mut self) -> Outcome<(u8, Bytes)> {
        let message = self.0.read()?.into_data();
        Ok((*message.first().ok_or("a message is empty")?, message.slice(1..)))
    }

    fn send_batch(&mut self, kind: u8, batch: &Batch) -> Outcome<()> {
        self.send(&[
            &[kind],
            &(batch.labels.len() as u32).to_le_bytes(),
            &batch.labels,
            &batch.rows,
        ])
    }
}

fn read_batch(body: &Bytes) -> Outcome<Batch> {
    let end = 4 + u32::from_le_bytes(*body.first_chunk().ok_or("a batch is cut short")?) as usize;
    Ok(Batch { labels: body.slice(4..end), rows: body.slice(end..) })
}

pub struct Client {
    socket: Socket,
    sealer: Sealer,
    opener: Opener,
    rounds: u64,
    labels: u64,
}

impl Client {
    /// Starts a server, and connects to it.
    pub fn start() -> Outcome<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let socket = Socket::new(TcpStream::connect(listener.local_addr()?)?, Role::Client)?;
        let accepted = Socket::new(listener.accept()?.0, Role::Server)?;
        std::thread::spawn(move || serve(accepted));
        let header = Header::new(Arc::new(Schema::new(fields())?), &SystemRandom)?;
        let (sealer, opener) = (header.sealer(&[0; 16]), header.opener(&[0; 16]));
        Ok(Self { socket, sealer, opener, rounds: 0, labels: 0 })
    }

    fn call<'a>(&mut self, kind: u8, rows: impl Iterator<Item = (f64, &'a str)>) -> Outcome<Batch> {
        let (mut plain, mut opened) = (PlainRows::new(), Vec::new());
        for (label, text) in rows {
            self.sealer.schema().encode_row(&[Value::Number(label), text.into()], &mut plain)?;
        }
        let order = Vec::from_iter(0..plain.len() as u32);
        self.socket.send_batch(kind, &self.sealer.seal(&plain, &order, &SystemRandom)?)?;
        loop {
            let (kind, body) = self.socket.receive()?;
            self.rounds += 1;
            if kind == DONE {
                return read_batch(&body);
            }
            self.opener.open_labels(0, &body, &mut opened)?;
            self.labels += (body.len() / SEALED_LABEL) as u64;
            let (label, node) = opened.split_at(PLAIN_LABEL);
            let less = node.chunks(PLAIN_LABEL).filter(|other| *other < label).count();
            self.socket.send(&[&[less as u8]])?;
        }
    }
}

impl Table for Client {
    async fn insert(&mut self, rows: Range<u32>, texts: &Texts) -> Outcome<()> {
        self.call(INSERT, rows.map(|row| (scramble(row).into(), texts.of(row)))).map(drop)
    }

    async fn query(&mut self, labels: Range<f64>, digest: &mut Digest) -> Outcome<()> {
        // The labels are whole numbers, so these endpoints tie with none.
        let ends = [labels.start, labels.end].map(|end| (end - 0.5, ""));
        let (batch, mut rows) = (self.call(RANGE, ends.into_iter())?, PlainRows::new());
        for row in batch.parse(SEALED_LABEL)? {
            self.opener.open_row(row, &mut rows)?;
        }
        rows.iter().try_for_each(|row| digest.add(&self.opener.schema().decode_row(row)?))
    }

    fn rounds_and_labels(&self) -> (u64, u64) {
        (self.rounds, self.labels)
    }
}

fn serve(mut socket: Socket) -> Outcome<()> {
    let mut root = Node::default();
    loop {
        let (kind, body) = socket.receive()?;
        let (batch, mut found) = (read_batch(&body)?, BatchBuilder::default());
        let rows = batch.parse(SEALED_LABEL)?;
        if let (RANGE, [low, high]) = (kind, &rows[..]) {
            let low = root.path(low.labels, &mut socket)?;
            root.collect(Some(&low), Some(&root.path(high.labels, &mut socket)?), &mut found);
        } else {
            for row in rows {
                let path = root.path(row.labels, &mut socket)?;
                if let Some((middle, right)) = root.insert(&path, [row.labels, row.sealed].concat())
                {
                    root = Node { items: vec![middle], children: vec![root, right] };
                }
            }
        }
        socket.send_batch(DONE, &found.finish())?;
    }
}

/// A sealed label, and then its sealed row.
type Item = Vec<u8>;

#[derive(Default)]
struct Node {
    items: Vec<Item>,
    children: Vec<Node>,
}

impl Node {
    /// Asks the client for a label's place in each node down to a leaf.
    fn path(&self, label: &[u8], socket: &mut Socket) -> Outcome<Vec<usize>> {
        let (mut path, mut next) = (Vec::new(), Some(self));
        while let Some(node) = next {
            let mut parts = vec![&[PLACE], label];
            parts.extend(node.items.iter().map(|item| &item[..SEALED_LABEL]));
            socket.send(&parts)?;
            let place = socket.receive()?.0.into();
            path.push(place);
            next = node.children.get(place);
        }
        Ok(path)
    }

    /// If the node overflows, it gives up its middle item and its right half.
    fn insert(&mut self, path: &[usize], mut item: Item) -> Option<(Item, Node)> {
        let place = path[0];
        if let Some(child) = self.children.get_mut(place) {
            let right;
            (item, right) = child.insert(&path[1..], item)?;
            self.children.insert(place + 1, right);
        }
        self.items.insert(place, item);
        if self.items.len() <= NODE_LABELS {
            return None;
        }
        let half = NODE_LABELS / 2 + 1;
        let children = self.children.split_off(half.min(self.children.len()));
        let right = Node { items: self.items.split_off(half), children };
        Some((self.items.pop()?, right))
    }

    /// The rows between two paths, where `None` is this subtree's edge.
    fn collect(&self, low: Option<&[usize]>, high: Option<&[usize]>, found: &mut BatchBuilder) {
        let (from, to) =
            (low.map_or(0, |low| low[0]), high.map_or(self.items.len(), |high| high[0]));
        for place in from..=to {
            if let Some(child) = self.children.get(place) {
                let low = low.filter(|_| place == from).map(|low| &low[1..]);
                child.collect(low, high.filter(|_| place == to).map(|high| &high[1..]), found);
            }
            if place < to {
                let (labels, sealed) = self.items[place].split_at(SEALED_LABEL);
                found.push(SealedRow { labels, sealed });
            }
        }
    }
}
