//! The real client, controlling and relay logic, driven in virtual time. `docs/testing.md` says how to run more seeds.

mod conformance;
mod discrete;
mod features;
mod floor;
mod flows;
mod poc_box;
mod random;
mod site;
mod world;
