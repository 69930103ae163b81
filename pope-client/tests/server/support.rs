//! Starting and stopping the server.

use pope_client::{Collection, Database, Field, Key, Options, Row, Type, connect};
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use tempfile::TempDir;

/// `cargo test --workspace` builds the server beside the tests. Otherwise it is built here.
static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(path) = std::env::var_os("POPE_SERVER_BIN") {
        return path.into();
    }
    let profile = if cfg!(debug_assertions) { "debug" } else { "release" };
    // Cargo's own hints point into its folder for intermediate files, which may be elsewhere.
    let workspace = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("..");
    let target = workspace.join(option_env!("CARGO_TARGET_DIR").unwrap_or("target")).join(profile);
    let binary = target.join("pope-server").with_extension(std::env::consts::EXE_EXTENSION);
    if !binary.exists() {
        let mut build = Command::new(env!("CARGO"));
        build
            .args(["build", "-p", "pope-server"])
            .args((profile == "release").then_some("--release"));
        assert!(build.status().unwrap().success(), "the server does not build");
    }
    binary
});

pub struct Server {
    pub url: String,
    pub key: Key,
    process: Child,
    args: Vec<String>,
    data: TempDir,
}

impl Server {
    pub fn start(args: &[&str]) -> Self {
        let (data, args) =
            (TempDir::new().unwrap(), args.iter().map(|&arg| arg.into()).collect::<Vec<_>>());
        let (process, url) = serve(&data, "127.0.0.1:0", &args);
        Self { url, key: Key::generate().unwrap(), process, args, data }
    }

    /// Kills the server, and starts another on the same port and data.
    pub fn restart(&mut self) {
        self.kill();
        let (_, address) = self.url.split_once("//").unwrap();
        self.process = serve(&self.data, address, &self.args).0;
    }

    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    pub fn token(&self, role: &str, expires: &str) -> String {
        let args = ["--role", role, "--expires", expires];
        let output = command("token", &self.data).args(args).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stdout).unwrap().trim().into()
    }

    /// The key, and an admin's token.
    pub fn options(&self) -> Options {
        Options::new().key(self.key.clone()).token(self.token("admin", "1h"))
    }

    pub async fn connect(&self) -> Database {
        connect(&self.url, self.options()).await.unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

fn command(name: &str, data: &TempDir) -> Command {
    let mut command = Command::new(&*BINARY);
    for (variable, _) in std::env::vars_os() {
        if variable.to_string_lossy().starts_with("POPE_") {
            command.env_remove(variable);
        }
    }
    command.args([name, "--log-level", "error", "--data"]).arg(data.path());
    command
}

fn serve(data: &TempDir, address: &str, args: &[String]) -> (Child, String) {
    let mut command = command("serve", data);
    let mut process =
        command.args(["--listen", address]).args(args).stdout(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(process.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    (process, line.trim().strip_prefix("listening on ").expect("the server did not start").into())
}

/// A collection with an indexed number `n`, and a nullable `note`.
pub async fn numbers(db: &Database) -> Collection {
    let fields =
        [Field::new("n", Type::Number).indexed(), Field::new("note", Type::Text).nullable()];
    db.collection("numbers", fields).await.unwrap()
}

pub fn n(row: &Row) -> u32 {
    row["n"].as_f64().unwrap() as u32
}

pub fn ns(rows: Vec<Row>) -> Vec<u32> {
    rows.iter().map(n).collect()
}
