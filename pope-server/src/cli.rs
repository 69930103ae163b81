//! The command line. Each option has a `POPE_` variable too.

use crate::auth::token::is_pattern;
use crate::http::Origin;
use crate::store::{Location, Remote};
use crate::{commands, serve};
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{ArgMatches, Args, CommandFactory, FromArgMatches, Parser, Subcommand};
use clap::{ValueEnum, value_parser};
use pope_core::session::Role;
use pope_core::{Code, Result};
use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::process::ExitCode;
use tracing::level_filters::LevelFilter;

/// Stores encrypted rows and answers range queries over them, without ever holding a key.
#[derive(Parser)]
#[command(name = "pope-server", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The least severe logs to write: error, warn, info, debug or off
    #[arg(
        long,
        env = "POPE_LOG_LEVEL",
        global = true,
        value_name = "LEVEL",
        default_value = "info",
        display_order = 100
    )]
    log_level: LevelFilter,
    /// The form of logs [default: text on a terminal, otherwise json]
    #[arg(
        long,
        env = "POPE_LOG_FORMAT",
        global = true,
        value_name = "FORMAT",
        display_order = 100
    )]
    log_format: Option<LogFormat>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(Box<Serve>),
    /// Print an access token
    Token(Token),
    /// Change the secrets that sign tokens; a running server follows within a second
    #[command(subcommand)]
    Secret(SecretChange),
    /// Copy the data to a new folder; the server may be running
    Backup {
        /// A new or empty folder. To restore, serve it with --data
        #[arg(env = "POPE_DESTINATION")]
        destination: PathBuf,
        #[command(flatten)]
        location: Location,
        #[command(flatten)]
        remote: Remote,
    },
    /// Copy a data folder to PostgreSQL and verify the copy; stop the server first
    Copy(Selection),
    /// Verify every page and tree; for a data folder, stop the server or check a backup
    Check(Selection),
    /// Merge small batches, erase deleted rows and shrink the files; for a data folder, stop the server
    Compact(Selection),
    /// Discard the trees, so that queries build them again; for a data folder, stop the server
    Reindex(Selection),
}

#[derive(Args)]
pub struct Serve {
    /// The address to listen on; port 0 picks a free one
    #[arg(long, env = "POPE_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7673")]
    pub listen: String,
    #[command(flatten)]
    pub keys: Keys,
    /// Serve this folder's files at /
    #[arg(long, env = "POPE_WWW", value_name = "DIR")]
    pub www: Option<PathBuf>,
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
    /// How long deleted rows stay for interrupted queries, before compaction erases them
    #[arg(long, env = "POPE_COMPACT_GRACE", value_name = "TIME", default_value = "5m", value_parser = seconds)]
    pub compact_grace: u64,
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

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let given = Given::new(&matches);
    if let Some(cause) = given.dropped() {
        clap::Error::raw(ErrorKind::ArgumentConflict, cause + "\n").exit();
    }
    let logs = tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(cli.log_level);
    let logs = logs.with_target(false).log_internal_errors(false);
    if cli.log_format.map_or(io::stderr().is_terminal(), |format| format == LogFormat::Text) {
        logs.init();
    } else {
        logs.json().flatten_event(true).init();
    }
    if given.spare_data() {
        tracing::warn!("--data is not used: this command needs nothing from a data folder");
    }
    match run(cli.command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// The options of the chosen command, for finding those that it would ignore. Only typed ones count
/// as ignored, since all commands share the variables.
struct Given<'a> {
    command: &'a str,
    matches: &'a ArgMatches,
}

impl<'a> Given<'a> {
    /// Options that mean nothing without another.
    const NEEDS: [(&'static str, &'static str); 5] = [
        ("database_connections", "database"),
        ("store_timeout", "database"),
        ("segments", "database"),
        ("tail_kib", "segments"),
        ("instance_credentials", "segments"),
    ];

    fn new(mut matches: &'a ArgMatches) -> Self {
        let command = matches.subcommand_name().unwrap_or_default();
        while let Some((_, inner)) = matches.subcommand() {
            matches = inner;
        }
        Self { command, matches }
    }

    fn source(&self, id: &str) -> Option<ValueSource> {
        self.matches.ids().any(|known| known == id).then(|| self.matches.value_source(id))?
    }

    fn typed(&self, id: &str) -> bool {
        self.source(id) == Some(ValueSource::CommandLine)
    }

    fn set(&self, id: &str) -> bool {
        self.source(id).is_some_and(|source| source != ValueSource::DefaultValue)
    }

    fn no_auth(&self) -> bool {
        self.set("no_auth") && self.matches.get_flag("no_auth")
    }

    /// Why a typed option would have no effect.
    fn dropped(&self) -> Option<String> {
        // clap refuses other repeats, but lets a global option after the command replace one before it.
        for flag in ["--log-level", "--log-format"] {
            let is_flag = |word: &OsString| word.to_string_lossy().split('=').next() == Some(flag);
            if std::env::args_os().filter(is_flag).count() > 1 {
                return Some(format!("the argument '{flag}' cannot be used multiple times"));
            }
        }
        let lacking = Self::NEEDS.iter().find(|(id, needed)| self.typed(id) && !self.set(needed));
        if let Some((id, needed)) = lacking {
            return Some(format!("--{} needs --{needed}", id.replace('_', "-")));
        }
        if self.typed("secret_file") && self.no_auth() {
            return Some("--secret-file has no effect with --no-auth".into());
        }
        let on_one_store = matches!(self.command, "check" | "compact" | "reindex");
        (on_one_store && self.typed("data") && self.set("database")).then(|| {
            "--data names one store, and --database or POPE_DATABASE another; give only one".into()
        })
    }

    /// Scripts give every command the same --data, so one that is merely not needed gets a warning.
    fn spare_data(&self) -> bool {
        self.typed("data")
            && match self.command {
                "token" | "secret" => self.set("secret_file"),
                "serve" => self.set("database") && (self.set("secret_file") || self.no_auth()),
                _ => false,
            }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Serve(options) => block_on(serve::serve(*options)),
        Command::Token(options) => commands::token(&options),
        Command::Secret(change) => commands::secret(&change),
        Command::Backup { destination, location, remote } => {
            block_on(commands::backup(&location, &remote, &destination))
        }
        Command::Copy(selection) => block_on(commands::copy(selection)),
        Command::Check(selection) => block_on(commands::check(selection)),
        Command::Compact(selection) => block_on(commands::compact(selection)),
        Command::Reindex(selection) => block_on(commands::reindex(selection)),
    }
}

fn block_on(task: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().enable_all().max_blocking_threads(16).build();
    runtime
        .map_err(|error| Code::Storage.error(format!("cannot start threads: {error}")))?
        .block_on(async {
            // Unhandled, a limit on file size kills the process. Handled, it fails the one write.
            #[cfg(unix)]
            drop(tokio::signal::unix::signal(libc::SIGXFSZ.into()));
            task.await
        })
}

/// Prints a line of a command's result.
pub fn say(line: impl std::fmt::Display) -> Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Code::Storage.error(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

fn pattern(text: &str) -> Result<String, &'static str> {
    is_pattern(text).then(|| text.into()).ok_or("use 1 to 128 letters, digits and _ - . / *")
}

pub fn seconds(text: &str) -> Result<u64, &'static str> {
    const DAY: u64 = 86_400;
    let units = [('s', 1), ('m', 60), ('h', 3600), ('d', DAY), ('w', 7 * DAY), ('y', 365 * DAY)];
    let read =
        |(unit, size): (char, u64)| text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(size);
    let seconds =
        units.into_iter().find_map(read).filter(|seconds| (1..=36_500 * DAY).contains(seconds));
    seconds.ok_or("use a whole number and one of s, m, h, d, w or y, from 1s to 100y")
}
