//! The POPE server.
