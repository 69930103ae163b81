//! The options of each command. Each has a `POPE_` variable too.

use crate::auth::provider;
use crate::auth::token::is_pattern;
use crate::http::{Origin, Prefix};
use crate::store::{Location, Remote};
use crate::terminal::seconds;
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand, value_parser};
use pope_core::session::Role;
use std::num::NonZeroU32;
use std::path::PathBuf;

#[derive(Args)]
pub struct Serve {
    /// The address to listen on; port 0 picks a free one
    #[arg(long, env = "POPE_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7673")]
    pub listen: String,
    #[command(flatten)]
    pub keys: Keys,
    /// Stop, as on SIGTERM, when standard input ends, and so when the program that holds it dies
    #[arg(long, env = "POPE_STOP_WITH_STDIN", value_parser = BoolishValueParser::new())]
    pub stop_with_stdin: bool,
    /// Serve this folder's files at /
    #[arg(long, env = "POPE_WWW", value_name = "DIR")]
    pub www: Option<PathBuf>,
    /// Also serve the site, /healthz and /readyz under this path, for a proxy that passes it on
    #[arg(long, env = "POPE_PATH_PREFIX", value_name = "PATH")]
    pub path_prefix: Option<Prefix>,
    /// Let every connection do everything; only on a loopback address
    #[arg(long, env = "POPE_NO_AUTH", value_parser = BoolishValueParser::new())]
    pub no_auth: bool,
    /// Memory for cached pages and trees
    #[arg(long, env = "POPE_CACHE_MIB", value_name = "MIB", default_value_t = 256, value_parser = value_parser!(u32).range(1..))]
    pub cache_mib: u32,
    /// The certificate chain, in PEM
    #[arg(long, env = "POPE_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, env = "POPE_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Let pages from this origin connect, besides those on loopback; repeat it or use commas
    #[arg(long, env = "POPE_ALLOW_ORIGIN", value_name = "URL", value_delimiter = ',')]
    pub allow_origin: Vec<Origin>,
    /// The most WebSocket connections at a time
    #[arg(long, env = "POPE_MAX_CONNECTIONS", value_name = "N", default_value_t = 4096, value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub max_connections: u32,
    /// The most requests a second on one connection [default: no limit]
    #[arg(long, env = "POPE_RATE_LIMIT", value_name = "N")]
    pub rate_limit: Option<NonZeroU32>,
    /// The most that one collection's rows may take [default: no limit]
    #[arg(long, env = "POPE_QUOTA_MIB", value_name = "MIB")]
    pub quota_mib: Option<NonZeroU32>,
    /// A write token creates no collection once its patterns cover this many [default: no limit]
    #[arg(long, env = "POPE_MAX_COLLECTIONS", value_name = "N")]
    pub max_collections: Option<NonZeroU32>,
    /// How long deleted rows stay for interrupted queries, before compaction erases them
    #[arg(long, env = "POPE_COMPACT_GRACE", value_name = "TIME", default_value = "5m", value_parser = seconds)]
    pub compact_grace: u64,
    /// How much may wait in a collection's inbox before write-only members are refused
    #[arg(long, env = "POPE_INBOX_MIB", value_name = "MIB", default_value = "256")]
    pub inbox_mib: NonZeroU32,
    /// Refuse queries from older clients, which send no tree key and so have their trees in clear
    #[arg(long, env = "POPE_REQUIRE_TREE_KEYS")]
    pub require_tree_keys: bool,
    #[command(flatten)]
    pub provider: provider::Settings,
    #[command(flatten)]
    pub remote: Remote,
}

/// The data's location, and that of the secrets.
#[derive(Args)]
pub struct Keys {
    #[command(flatten)]
    pub location: Location,
    /// The file of secrets that sign tokens [default: secret, in the data folder]
    #[arg(long, env = "POPE_SECRET_FILE", value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

impl Keys {
    pub const DEFAULT_FILE: &str = "secret";

    pub fn path(&self) -> PathBuf {
        self.secret_file.clone().unwrap_or_else(|| self.location.data.join(Self::DEFAULT_FILE))
    }
}

#[derive(Args)]
pub struct Token {
    /// What the holder may do
    #[arg(long, env = "POPE_ROLE", value_parser = PossibleValuesParser::new(Role::ALL.map(Role::as_str))
        .try_map(|name| Role::parse(&name).ok_or("no such role")))]
    pub role: Role,
    /// The collections that it covers; * stands for any run of characters
    #[arg(long, env = "POPE_COLLECTION", value_name = "PATTERN", default_value = "*", value_parser = pattern)]
    pub collection: String,
    /// Its lifetime, such as 90s, 15m, 12h or 30d
    #[arg(long, env = "POPE_EXPIRES", value_name = "TIME", default_value = "30d", value_parser = seconds)]
    pub expires: u64,
    #[command(flatten)]
    pub keys: Keys,
}

#[derive(Subcommand)]
pub enum SecretChange {
    /// Sign with a new secret from now on; earlier tokens stay valid
    Rotate(Keys),
    /// Remove all but the newest secret, which revokes the others' tokens
    Retire(Keys),
}

#[derive(Args)]
pub struct Selection {
    #[command(flatten)]
    pub location: Location,
    /// Only the collections that match; * stands for any run of characters
    #[arg(long, env = "POPE_COLLECTION", value_name = "PATTERN", default_value = "*", value_parser = pattern)]
    pub collection: String,
    #[command(flatten)]
    pub remote: Remote,
}

fn pattern(text: &str) -> Result<String, &'static str> {
    is_pattern(text).then(|| text.into()).ok_or("use 1 to 128 letters, digits and _ - . / *")
}
