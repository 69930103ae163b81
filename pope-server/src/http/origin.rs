//! Which web pages may connect.

use axum::http::{HeaderValue, Uri};
use std::net::IpAddr;
use std::str::FromStr;

/// A scheme, host and port, in the one spelling that browsers send.
#[derive(Clone, PartialEq)]
pub struct Origin {
    scheme: String,
    host: String,
    port: Option<u16>,
}

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "an origin is a scheme and a host with no path or wildcard, such as https://app.example.com";
        let uri: Uri = text.trim().to_ascii_lowercase().parse().map_err(|_| FORM)?;
        let (scheme, host) = uri.scheme_str().zip(uri.host()).ok_or(FORM)?;
        let port = uri.port_u16().map_or(String::new(), |port| format!(":{port}"));
        // Whatever else a URL can hold, such as a user or a path, makes it longer than this.
        if format!("{scheme}://{host}{port}").len() != text.trim().trim_end_matches('/').len()
            || host.contains('*')
        {
            return Err(FORM);
        }
        let port =
            uri.port_u16().filter(|&port| !matches!((scheme, port), ("http", 80) | ("https", 443)));
        Ok(Self { scheme: scheme.into(), host: host.into(), port })
    }
}

/// The request's own `Host` proves nothing, since a page can point its name at this server.
pub fn allows(listed: &[Origin], header: &HeaderValue) -> bool {
    let Some(origin) = header.to_str().ok().and_then(|text| text.parse::<Origin>().ok()) else {
        return false;
    };
    let address = origin.host.trim_matches(['[', ']']).parse::<IpAddr>();
    origin.host == "localhost"
        || address.is_ok_and(|address| address.is_loopback())
        || listed.contains(&origin)
}
