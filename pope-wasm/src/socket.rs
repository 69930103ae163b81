//! A WebSocket that reports to the client's inbox.

use crate::platform::Latch;
use js_sys::{ArrayBuffer, Function, Reflect, Uint8Array};
use pope_core::client::{Inbox, Socket};
use pope_core::protocol::SUBPROTOCOL;
use pope_core::{Code, Error, Result, limits};
use send_wrapper::SendWrapper;
use std::cell::Cell;
use std::rc::Rc;
use wasm_bindgen::prelude::*;
use web_sys::{BinaryType, Event, MessageEvent, WebSocket};

/// How the `ws` package reports a frame over its cap.
const OVERSIZED: &str = "WS_ERR_UNSUPPORTED_MESSAGE_LENGTH";

#[wasm_bindgen]
extern "C" {
    /// The socket of `js/node-socket.ts`.
    type NodeSocket;
    /// Takes a view of our memory, and is done with it when it returns.
    #[wasm_bindgen(method, catch, js_name = sendBorrowed)]
    fn send_borrowed(this: &NodeSocket, frame: &[u8]) -> std::result::Result<(), JsValue>;
}

struct Connection {
    socket: WebSocket,
    /// Whether the socket is a [`NodeSocket`].
    borrows: bool,
    _handler: Closure<dyn Fn(Event)>,
}

pub async fn open(sockets: Function, inbox: Inbox) -> Result<Box<dyn Socket>> {
    let socket = sockets.call1(&JsValue::NULL, &SUBPROTOCOL.into());
    let socket: WebSocket = socket.map_err(|error| unreachable(&error))?.unchecked_into();
    // `ws` gives views of what it has read, and would have to copy them to give whole buffers.
    if property(&socket, "binaryType") != "nodebuffer" {
        socket.set_binary_type(BinaryType::Arraybuffer);
    }

    let (settled, failure, is_open) =
        (Latch::default(), Rc::new(Cell::new(None)), Cell::new(false));
    let handler = Closure::<dyn Fn(Event)>::new({
        let (settled, failure) = (settled.clone(), failure.clone());
        move |event: Event| match event.type_().as_str() {
            "message" => receive(&event.unchecked_ref::<MessageEvent>().data(), &inbox),
            "open" => {
                is_open.set(true);
                settled.open();
            }
            _ if !is_open.get() => {
                failure.set(failure.take().or_else(|| Some(unreachable(&event))));
                settled.open();
            }
            _ if property(&property(&event, "error"), "code") == OVERSIZED => inbox.malformed(),
            _ => inbox.closed(),
        }
    });
    listen(&socket, Some(handler.as_ref().unchecked_ref()));
    let borrows = property(&socket, "sendBorrowed").is_function();
    let connection = Connection { socket, borrows, _handler: handler };

    settled.opened().await;
    match failure.take() {
        Some(error) => Err(error),
        None => Ok(Box::new(Open(SendWrapper::new(connection)))),
    }
}

fn receive(data: &JsValue, inbox: &Inbox) {
    // `instanceof` would fail across realms, as under Jest.
    if data.is_string() {
        return inbox.malformed();
    }
    let bytes: Uint8Array = if ArrayBuffer::is_view(data) {
        data.clone().unchecked_into()
    } else {
        Uint8Array::new(data)
    };
    if bytes.length() as usize > limits::FRAME_BYTES {
        return inbox.malformed();
    }
    inbox.frame(&bytes.to_vec());
}

fn listen(socket: &WebSocket, handler: Option<&Function>) {
    socket.set_onopen(handler);
    socket.set_onmessage(handler);
    socket.set_onerror(handler);
    socket.set_onclose(handler);
}

fn property(object: &JsValue, name: &str) -> JsValue {
    Reflect::get(object, &name.into()).unwrap_or_default()
}

/// Node says why a connection failed. A browser does not.
fn unreachable(failure: &JsValue) -> Error {
    let cause = property(failure, "message").as_string().filter(|cause| !cause.is_empty());
    let cause = cause.as_deref().unwrap_or("it may also have refused this page's origin");
    Code::Connection.error(format!(
        "cannot reach the server ({cause}); check the URL, and that the server is running"
    ))
}

impl Drop for Connection {
    fn drop(&mut self) {
        listen(&self.socket, None);
        let _ = self.socket.close();
    }
}

struct Open(SendWrapper<Connection>);

impl Socket for Open {
    fn send(&mut self, frame: Vec<u8>) {
        let Connection { socket, borrows, .. } = &*self.0;
        // Only a socket that is going down refuses a frame, and its close event follows.
        let _ = if *borrows {
            socket.unchecked_ref::<NodeSocket>().send_borrowed(&frame)
        } else {
            // Some runtimes read a frame after `send` returns, when our memory holds something else.
            socket.send_with_js_u8_array(&Uint8Array::from(&frame[..]))
        };
    }

    fn buffered(&self) -> u64 {
        self.0.socket.buffered_amount().into()
    }
}
