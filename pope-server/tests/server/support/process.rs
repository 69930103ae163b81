//! Running the real binary.

use super::{Client, PATIENCE, eventually};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::rc::Rc;
use tempfile::TempDir;

const BINARY: &str = env!("CARGO_BIN_EXE_pope-server");

/// The binary, on a data folder, with none of the caller's variables.
pub fn command(data: &Path) -> Command {
    with_data(Command::new(BINARY), data)
}

fn with_data(mut command: Command, data: &Path) -> Command {
    command.env_clear().env("POPE_DATA", data).env("POPE_LISTEN", "127.0.0.1:0");
    command
}

/// Runs a command that must succeed, and gives its output.
#[track_caller]
pub fn run(data: &Path, arguments: &[&str]) -> String {
    let output = command(data).args(arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

/// Runs a command that must fail with these words.
#[track_caller]
pub fn fails(data: &Path, arguments: &[&str], words: &str) {
    let mut child =
        command(data).args(arguments).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut errors = child.stderr.take().unwrap();
    let status = Process(child).wait();
    let mut text = String::new();
    errors.read_to_string(&mut text).unwrap();
    assert!(matches!(status.code(), Some(1 | 2)) && text.contains(words), "{status}: {text}");
}

struct Process(Child);

impl Process {
    fn wait(&mut self) -> ExitStatus {
        eventually("the process exits", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub struct Server {
    process: Process,
    pub scheme: String,
    pub address: SocketAddr,
    pub data: PathBuf,
    pub folder: Rc<TempDir>,
}

impl Server {
    pub fn start(arguments: &[&str]) -> Self {
        Self::start_in(Rc::new(TempDir::new().unwrap()), "data", arguments)
    }

    pub fn start_in(folder: Rc<TempDir>, data: &str, arguments: &[&str]) -> Self {
        Self::launch(Command::new(BINARY), folder, data, arguments)
    }

    /// Starts it under a `ulimit`.
    pub fn start_limited(limit: &str, arguments: &[&str]) -> Self {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &format!(r#"ulimit {limit} && exec "$0" "$@""#), BINARY]);
        Self::launch(shell, Rc::new(TempDir::new().unwrap()), "data", arguments)
    }

    fn launch(command: Command, folder: Rc<TempDir>, data: &str, arguments: &[&str]) -> Self {
        let (data, log) = (folder.path().join(data), folder.path().join("log"));
        let mut command = with_data(command, &data);
        // Each thread reserves memory, so a cap must not depend on the number of cores.
        command.env("TOKIO_WORKER_THREADS", "2").arg("serve").args(arguments);
        let mut process = Process(
            command.stdout(Stdio::piped()).stderr(File::create(&log).unwrap()).spawn().unwrap(),
        );
        let mut line = String::new();
        BufReader::new(process.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let url = line.trim().strip_prefix("listening on ").and_then(|url| url.split_once("://"));
        let (scheme, address) =
            url.unwrap_or_else(|| panic!("{}", fs::read_to_string(log).unwrap()));
        Self { process, scheme: scheme.into(), address: address.parse().unwrap(), data, folder }
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.process.0.id());
        assert!(Command::new("/bin/sh").args(["-c", &kill]).status().unwrap().success());
    }

    #[track_caller]
    pub fn expect_exit(&mut self) {
        assert!(self.process.wait().success(), "{}", self.logs());
    }

    #[track_caller]
    pub fn stop(&mut self) {
        self.signal("TERM");
        self.expect_exit();
    }

    /// Starts another server on the data of this one, which has stopped.
    pub fn again(&self, arguments: &[&str]) -> Self {
        Self::start_in(self.folder.clone(), "data", arguments)
    }

    /// Holds the database's write lock, so that the server's commits wait.
    pub fn stall(&self) -> rusqlite::Connection {
        let db = rusqlite::Connection::open(self.data.join("pope.db")).unwrap();
        db.execute_batch("BEGIN IMMEDIATE").unwrap();
        db
    }

    pub fn logs(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    pub fn token(&self, role: &str, pattern: &str) -> String {
        run(&self.data, &["token", "--role", role, "--collection", pattern])
    }

    pub fn tcp(&self) -> TcpStream {
        let stream = TcpStream::connect(self.address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    /// A WebSocket that has not said Hello.
    pub fn socket(&self) -> Client {
        Client::open(self.tcp(), "pope.v1", None).unwrap()
    }

    #[track_caller]
    pub fn login(&self, token: &str) -> Client {
        let mut client = self.socket();
        client.login(token);
        client
    }

    pub fn admin(&self) -> Client {
        self.login(&self.token("admin", "*"))
    }

    /// Sends a request as written, and gives the status, headers and body.
    pub fn http(&self, request: &str) -> (u16, String, String) {
        let (mut stream, mut response) = (self.tcp(), String::new());
        write!(stream, "{request}\r\nHost: localhost\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        let (headers, body) = response.split_once("\r\n\r\n").unwrap();
        (headers[9..12].parse().unwrap(), headers.into(), body.into())
    }

    pub fn get(&self, path: &str) -> (u16, String, String) {
        self.http(&format!("GET {path} HTTP/1.1"))
    }

    pub fn metric(&self, name: &str) -> u64 {
        let text = self.get("/metrics").2;
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("pope_{name} ")));
        value.map_or_else(|| panic!("no {name} in {text}"), |value| value.parse().unwrap())
    }

    /// The most memory that the process has held.
    #[cfg(target_os = "linux")]
    pub fn peak_mib(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.0.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        let mib = line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10;
        println!("peak memory: {mib} MiB");
        mib
    }
}
