#![allow(dead_code)]
mod context; mod error; mod kernel; mod linalg; mod simd; mod split;
