//! Matrices and records as bytes, for other processes and for later.

use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::{Error, Result};

type Matrix = faer::Mat<f64>;

/// A matrix that can be serialised.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stored(#[serde(with = "self")] pub Matrix);

pub(crate) fn serialize<S: Serializer>(matrix: &Matrix, serializer: S) -> std::result::Result<S::Ok, S::Error> {
    let entries: Vec<f64> = (0..matrix.ncols()).flat_map(|j| matrix.col_as_slice(j)).copied().collect();
    (matrix.nrows(), matrix.ncols(), entries).serialize(serializer)
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Matrix, D::Error> {
    let (rows, columns, entries): (usize, usize, Vec<f64>) = Deserialize::deserialize(deserializer)?;
    if rows.checked_mul(columns) != Some(entries.len()) {
        return Err(D::Error::custom("a matrix has the wrong number of entries"));
    }
    Ok(faer::MatRef::from_column_major_slice(&entries, rows, columns).to_owned())
}

pub(crate) fn encode(record: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(record).expect("every sequence in a record has a known length")
}

/// `fault` is the message if `bytes` hold no such record.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8], fault: &str) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| Error::Input(fault.into()))
}
