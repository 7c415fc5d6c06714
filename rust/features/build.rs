//! Cargo only counts build dependencies that have a script.

fn main() {}
