//! The relay's logic: which datagram goes where. It knows gates and legs, and no floor rules.

mod call;
mod fanout;
mod gate;
mod ports;
mod protocol;
mod switch;

pub use ports::Socket;
pub use protocol::{
    Batch, Command, Control, Edge, Failure, GateCommand, Leg, Notice, Party, Recipients, Reply, Report,
};
pub use switch::{Counter, LinkId, Switch, Wire};
