//! How often a stream with nothing to say says so.
//!
//! Load balancers end a stream that carries no message for a while, a minute by default in nginx, and do not pass pings.

use std::time::Duration;

/// While work is in progress that would be lost with the stream.
pub const BUSY_HEARTBEAT: Duration = Duration::from_secs(1);

/// While the stream only waits, and could be opened again at no loss.
pub const IDLE_HEARTBEAT: Duration = Duration::from_secs(15);
