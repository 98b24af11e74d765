//! The relay's logic: which datagram goes where. It knows gates and legs, and no floor rules.

mod board;
mod buffer;
mod call;
mod exchange;
mod fanout;
mod gate;
mod guards;
mod load;
mod ports;
mod protocol;
mod switch;
mod trunks;

pub use exchange::{BridgeCommand, Line, Path, Uplink};
pub use ports::{LegRates, Socket};
pub use protocol::{
    Batch, Command, Control, Edge, Failure, Flow, GateCommand, Keys, LatestBurst, Leg, Notice, Party,
    Protection, Quality, Recipients, Reply, Report,
};
pub use switch::{Counter, LinkId, Switch, Wire};

/// The largest datagram that is forwarded: 400 ms of G.711 with room for headers.
pub const MAX_DATAGRAM: usize = 4096;
