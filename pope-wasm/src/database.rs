//! A connection, and the calls that concern whole collections.

use crate::collection::Collection;
use crate::error::Outcome;
use crate::index_cache::CheckedCache;
use crate::platform::{Web, local};
use crate::secret::Secret;
use crate::task::{Task, list, numbers};
use crate::values::Values;
use crate::workers::Pool;
use js_sys::{Function, Promise};
use pope_core::Code;
use pope_core::client::{self, Definition, Options, Status, TokenSource};
use send_wrapper::SendWrapper;
use std::sync::Arc;
use std::time::Duration;
use wasm_bindgen::prelude::*;

#[wasm_bindgen]
extern "C" {
    /// The checked options of `connect`.
    #[wasm_bindgen(typescript_type = "object")]
    pub type Settings;
    /// A string, or a function that gives a promise of one.
    #[wasm_bindgen(method, getter)]
    fn token(this: &Settings) -> JsValue;
    #[wasm_bindgen(method, getter)]
    fn timeout(this: &Settings) -> Option<f64>;
    #[wasm_bindgen(method, getter, js_name = sortMemory)]
    fn sort_memory(this: &Settings) -> Option<f64>;
    #[wasm_bindgen(method, getter, js_name = pivotCache)]
    fn pivot_cache(this: &Settings) -> Option<f64>;
    #[wasm_bindgen(method, getter, js_name = leakageBudget)]
    fn leakage_budget(this: &Settings) -> Option<f64>;
    #[wasm_bindgen(method, getter, js_name = indexMemory)]
    fn index_memory(this: &Settings) -> Option<f64>;
    #[wasm_bindgen(method, getter, js_name = indexCache)]
    fn index_cache(this: &Settings) -> Option<CheckedCache>;
    #[wasm_bindgen(method, getter)]
    fn pool(this: &Settings) -> Option<Pool>;
    #[wasm_bindgen(method, getter, js_name = onStatus)]
    fn on_status(this: &Settings) -> Option<Function>;
}

#[wasm_bindgen]
pub struct Database(client::Database);

#[wasm_bindgen]
impl Database {
    #[wasm_bindgen(unchecked_return_type = "Promise<Database>")]
    pub fn connect(
        task: &Task,
        sockets: Function,
        secret: Option<Secret>,
        settings: &Settings,
    ) -> Promise {
        let (platform, options) =
            (Arc::new(Web::new(sockets).with_pool(settings.pool())), options(settings));
        task.run(async move |_| {
            let database =
                client::Database::connect(platform, secret.map(|s| s.0), options).await?;
            Ok(Self(database).into())
        })
    }

    #[allow(clippy::too_many_arguments, reason = "JavaScript passes each option apart")]
    #[wasm_bindgen(unchecked_return_type = "Promise<Collection>")]
    pub fn collection(
        &self,
        task: &Task,
        name: String,
        secret: Option<Secret>,
        fields: Option<Vec<u8>>,
        fanout: Option<u8>,
        extra_fields: bool,
        min_revision: f64,
    ) -> Outcome<Promise> {
        let (database, secret) = (self.0.clone(), secret.map(|secret| secret.0));
        let schema = fields.map(|fields| Values(&fields).schema()).transpose()?;
        let definition = schema.map(|schema| Definition { schema, fanout, extra_fields });
        Ok(task.run(async move |_| {
            let (since, definition) = (min_revision as u64, definition.as_ref());
            Ok(Collection(database.collection_since(since, &name, definition, secret).await?)
                .into())
        }))
    }

    #[wasm_bindgen(unchecked_return_type = "Promise<string[]>")]
    pub fn collections(&self, task: &Task) -> Promise {
        let database = self.0.clone();
        task.run(async move |_| {
            let names = database.collections().await?;
            Ok(list(&names.iter().map(|name| JsValue::from_str(name)).collect::<Vec<_>>()))
        })
    }

    #[wasm_bindgen(js_name = dropCollection, unchecked_return_type = "Promise<void>")]
    pub fn drop_collection(&self, task: &Task, name: String) -> Promise {
        let database = self.0.clone();
        task.run(async move |_| database.drop_collection(&name).await.map(|()| JsValue::UNDEFINED))
    }

    /// Rounds, labels, bytes sent and bytes received.
    #[wasm_bindgen(unchecked_return_type = "[number, number, number, number]")]
    pub fn stats(&self) -> JsValue {
        let stats = self.0.link().stats();
        numbers(&[stats.rounds, stats.labels, stats.bytes_sent, stats.bytes_received])
    }

    pub fn close(&self) {
        self.0.link().close();
    }
}

fn options(settings: &Settings) -> Options {
    let defaults = Options::default();
    let size = |given: Option<f64>, default| given.map_or(default, |size| size as usize);
    Options {
        token: token_source(settings.token()),
        timeout: settings.timeout().map_or(defaults.timeout, |ms| Duration::from_millis(ms as u64)),
        sort_memory: size(settings.sort_memory(), defaults.sort_memory),
        pivot_cache: size(settings.pivot_cache(), defaults.pivot_cache),
        leakage_budget: settings.leakage_budget().map(|pivots| pivots as u64),
        index_memory: size(settings.index_memory(), defaults.index_memory),
        index_cache: settings.index_cache().map(CheckedCache::shared),
        on_status: settings.on_status().map(SendWrapper::new).map(|callback| {
            let report = move |status: Status| {
                let _ = callback.call1(&JsValue::NULL, &status.as_str().into());
            };
            Arc::new(report) as _
        }),
    }
}

fn token_source(token: JsValue) -> TokenSource {
    if !token.is_function() {
        return token.as_string().map_or(TokenSource::None, TokenSource::Fixed);
    }
    let function = SendWrapper::new(token.unchecked_into::<Function>());
    TokenSource::Function(Arc::new(move || {
        let asked = function.call0(&JsValue::NULL);
        local(async move {
            let token = match asked {
                Ok(promise) => promise.unchecked_into::<Promise>().await.ok(),
                Err(_) => None,
            };
            // What the function threw may hold a secret, so it stays out of the message.
            token.and_then(|token| token.as_string()).ok_or_else(|| {
                Code::Unauthorized.error("the token function failed, or did not give a string")
            })
        })
    }))
}
