//! The clock and scheduler of a page, a worker or Node.

use crate::socket;
use crate::workers::{self, Pool, SharedPool};
use futures_util::future::{BoxFuture, poll_fn};
use js_sys::{Function, Promise, Reflect};
use pope_core::Result;
use pope_core::cipher::{Derivation, Derived, Workers};
use pope_core::client::{Inbox, Platform, Socket};
use send_wrapper::SendWrapper;
use std::cell::Cell;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::spawn_local;
use web_sys::MessageChannel;

#[wasm_bindgen]
extern "C" {
    // A timer is a number in browsers and an object in Node.
    #[wasm_bindgen(js_name = setTimeout)]
    fn set_timeout(callback: &JsValue, milliseconds: f64) -> JsValue;
    #[wasm_bindgen(js_name = clearTimeout)]
    fn clear_timeout(timer: &JsValue);
}

/// A [`Platform`] on a JavaScript event loop.
pub struct Web {
    sockets: SendWrapper<Function>,
    pool: Option<SharedPool>,
}

impl Web {
    /// `sockets` takes a subprotocol, and gives a new `WebSocket` or something that acts as one.
    pub fn new(sockets: Function) -> Self {
        Self { sockets: SendWrapper::new(sockets), pool: None }
    }

    pub(crate) fn with_pool(self, pool: Option<Pool>) -> Self {
        Self { pool: pool.map(SendWrapper::new).map(SharedPool), ..self }
    }
}

impl Platform for Web {
    fn open(&self, inbox: Inbox) -> BoxFuture<'static, Result<Box<dyn Socket>>> {
        local(socket::open((*self.sockets).clone(), inbox))
    }

    /// The wall clock, which unlike `performance.now` runs on, as a token ages, in a sleeping laptop.
    fn now(&self) -> u64 {
        js_sys::Date::now() as u64
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        local(async move {
            let latch = Latch::default();
            let callback = latch.opener();
            let _timer = Timer(set_timeout(callback.as_ref(), duration.as_millis() as f64));
            latch.opened().await;
        })
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        spawn_local(task);
    }

    fn yield_now(&self) -> BoxFuture<'static, ()> {
        local(next_turn())
    }

    fn derive(&self, derivation: Derivation) -> BoxFuture<'static, Derived> {
        workers::derive(derivation)
    }

    fn workers(&self) -> Option<&dyn Workers> {
        self.pool.as_ref().map(|pool| pool as _)
    }
}

/// Boxes a future that stays on this thread, as all of them do.
pub(crate) fn local<T>(future: impl Future<Output = T> + 'static) -> BoxFuture<'static, T> {
    Box::pin(SendWrapper::new(future))
}

/// Resolves after timers and input have had their turn.
#[wasm_bindgen(js_name = nextTurn)]
pub fn next_turn_promise() -> Promise {
    crate::task::promise(Box::pin(async {
        next_turn().await;
        Ok(JsValue::UNDEFINED)
    }))
}

/// Avoids `setTimeout`, which browsers clamp to 4 ms, and to a second in a hidden tab.
async fn next_turn() {
    let immediate = Reflect::get(&js_sys::global(), &"setImmediate".into());
    if let Ok(immediate) = immediate.and_then(JsCast::dyn_into::<Function>) {
        // Node runs an immediate set by an IO callback before any timer. The second comes after.
        for _ in 0..2 {
            let callback = Promise::new(&mut |resolve, _| {
                let _ = immediate.call1(&JsValue::UNDEFINED, &resolve);
            });
            let _ = callback.await;
        }
    } else if let Ok(channel) = MessageChannel::new() {
        let (latch, port) = (Latch::default(), Port(channel.port1()));
        let callback = latch.opener();
        port.0.set_onmessage(Some(callback.as_ref().unchecked_ref()));
        if channel.port2().post_message(&JsValue::NULL).is_ok() {
            latch.opened().await;
        }
    }
}

struct Timer(JsValue);

impl Drop for Timer {
    fn drop(&mut self) {
        clear_timeout(&self.0);
    }
}

struct Port(web_sys::MessagePort);

impl Drop for Port {
    fn drop(&mut self) {
        self.0.set_onmessage(None);
        self.0.close();
    }
}

/// Lets a callback wake a future. Unlike a promise, it leaks nothing if the callback never comes.
#[derive(Clone, Default)]
pub(crate) struct Latch(Rc<(Cell<bool>, Cell<Option<Waker>>)>);

impl Latch {
    pub fn open(&self) {
        self.0.0.set(true);
        if let Some(waker) = self.0.1.take() {
            waker.wake();
        }
    }

    pub fn poll(&self, waker: &Waker) -> Poll<()> {
        if self.0.0.get() {
            return Poll::Ready(());
        }
        self.0.1.set(Some(waker.clone()));
        Poll::Pending
    }

    pub async fn opened(&self) {
        poll_fn(|context| self.poll(context.waker())).await;
    }

    fn opener(&self) -> Closure<dyn Fn()> {
        let latch = self.clone();
        Closure::new(move || latch.open())
    }
}
