//! A result that is being received, frame by frame.

use super::Call;
use super::rules::{Answer, Frame};
use crate::Result;
use crate::protocol::{Reply, Request, Rows, Summary};

/// The frames of one result. Until it is dropped, the server keeps what its snapshot needs.
pub struct Incoming {
    call: Call,
    /// The frame that came with the summary, until it is taken.
    first: Option<Rows>,
    /// The rows that have been taken, and those announced.
    pub done: u64,
    pub total: u64,
    ended: bool,
}

impl Incoming {
    /// Starts from the reply that has the result's summary.
    pub fn new(call: Call, reply: Reply) -> Result<(Self, Summary)> {
        let mut rows = Rows::from_reply(reply)?;
        let summary = rows.summary.take().expect("the rules demand a summary in the first frame");
        let total = summary.total;
        Ok((Self { call, first: Some(rows), done: 0, total, ended: false }, summary))
    }

    /// The next frame. Taking it lets the server send one more.
    pub async fn next(&mut self) -> Result<Option<Frame>> {
        if self.ended {
            return Ok(None);
        }
        self.call.link().pause().await;
        let rows = match self.first.take() {
            Some(rows) => rows,
            None => self.call.answer().await?,
        };
        self.ended = rows.last;
        if !rows.last {
            self.call.send(Request::More);
        }
        let frame = Frame::new(rows)?;
        self.done += frame.positions.len() as u64;
        Ok(Some(frame))
    }
}
