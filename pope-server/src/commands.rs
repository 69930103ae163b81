//! Every command but `serve`.

use crate::auth::secrets::Secrets;
use crate::auth::token;
use crate::cli::{Keys, SecretChange, Selection, Token, say};
use crate::host::{self, Tokio};
use crate::store::{Backend, Location};
use pope_core::engine::{Engine, Options, Report};
use pope_core::session::matches;
use pope_core::{Code, Result};
use std::path::Path;
use std::sync::Arc;

pub fn token(options: &Token) -> Result<()> {
    let secrets = Secrets::read_or_create(&options.keys.path())?;
    say(token::sign(&secrets, options.role, &options.collection, host::now(), options.expires))
}

pub fn secret(change: &SecretChange) -> Result<()> {
    let (SecretChange::Rotate(keys) | SecretChange::Retire(keys)) = change;
    let path = keys.path();
    let mut secrets = Secrets::read(&path)?;
    match change {
        SecretChange::Rotate(_) => secrets.rotate(),
        SecretChange::Retire(_) => secrets.retire(),
    }
    secrets.write(&path)?;
    say(format_args!("secrets in {}: {}", path.display(), secrets.all().count()))
}

pub fn backup(location: &Location, destination: &Path) -> Result<()> {
    location.backup(destination)?;
    let secret = location.data.join(Keys::DEFAULT_FILE);
    if secret.exists() {
        Secrets::read(&secret)?.write(&destination.join(Keys::DEFAULT_FILE))?;
    }
    say(format_args!("backed up to {}", destination.display()))
}

/// Goes on after a damaged collection, so that one run shows all the damage.
pub async fn check(selection: Selection) -> Result<()> {
    let (backend, engine, names) = open(&selection).await?;
    let structure = backend.verify().await;
    let mut damaged = 0;
    for name in &names {
        match engine.check(name).await {
            Ok(Report { rows, deleted, pivots }) => {
                say(format_args!("{name}: ok, {rows} rows, {deleted} deleted, pivots {pivots:?}"))?
            }
            Err(error) => {
                damaged += 1;
                say(format_args!("{name}: {error}"))?;
            }
        }
    }
    structure?;
    if damaged > 0 {
        return Err(Code::Storage.error(format!(
            "{damaged} of {} collections failed; reindex mends a tree, and a backup restores rows",
            names.len()
        )));
    }
    say(format_args!("ok: {} checked", names.len()))
}

pub async fn compact(selection: Selection) -> Result<()> {
    let (backend, engine, names) = open(&selection).await?;
    for name in &names {
        engine.compact(name, true).await?;
        say(format_args!("{name}: compacted"))?;
    }
    engine.checkpoint().await?;
    backend.store().reclaim().await
}

pub async fn reindex(selection: Selection) -> Result<()> {
    let (_, engine, names) = open(&selection).await?;
    for name in &names {
        engine.reindex(name).await?;
        say(format_args!("{name}: reindexed"))?;
    }
    Ok(())
}

async fn open(selection: &Selection) -> Result<(Backend, Arc<Engine>, Vec<String>)> {
    let backend = selection.location.open_existing().await?;
    let engine = Engine::new(backend.store(), Arc::new(Tokio), Options::default());
    let mut names = all_names(&engine).await?;
    names.retain(|name| matches(&selection.collection, name));
    if names.is_empty() && selection.collection != "*" {
        return Err(Code::NotFound.error(format!("no collection matches {}", selection.collection)));
    }
    Ok((backend, engine, names))
}

pub async fn all_names(engine: &Engine) -> Result<Vec<String>> {
    let mut names: Vec<String> = Vec::new();
    loop {
        let page = engine.names(names.last().map_or("", String::as_str), 1024).await?;
        if page.is_empty() {
            return Ok(names);
        }
        names.extend(page);
    }
}
