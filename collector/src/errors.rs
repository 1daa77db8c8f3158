//! Refusals that several services give.

use prober_proto::ErrorCode;
use tonic::Status;

const NAMES_LISTED: usize = 12;

pub(crate) fn invalid(message: impl Into<String>) -> Status {
    ErrorCode::InvalidRequest.status(message)
}

pub(crate) fn shutting_down() -> Status {
    ErrorCode::ShuttingDown.status("the collector is shutting down: try again when it is back")
}

/// Says that there is no `what` of this name, and what there is.
pub(crate) fn not_found<'a>(what: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> Status {
    let name: String = name.chars().take(200).collect();
    let known: Vec<&str> = known.into_iter().collect();
    let distance = |other: &str| strsim::damerau_levenshtein(&name.to_lowercase(), &other.to_lowercase());
    let closest = known.iter().copied().min_by_key(|other| distance(other));
    let remedy = match closest {
        Some(closest) if distance(closest) <= name.len().div_ceil(3) => format!("did you mean {closest:?}?"),
        Some(_) if known.len() > NAMES_LISTED => format!("there are {}, …", known[..NAMES_LISTED].join(", ")),
        Some(_) => format!("choose from {}", known.join(", ")),
        None => "nothing has been captured yet".to_owned(),
    };
    ErrorCode::NotFound.status(format!("there is no {what} {name:?}: {remedy}"))
}
