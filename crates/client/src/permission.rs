//! Holding a floor for something other than a clip.

use std::time::Duration;

use talkburst_machines::client::State;

use crate::{Error, Event, FloorRequest, Notification, Participant, StreamId};

/// How often a state is looked at whose change no event tells.
pub(crate) const POLL: Duration = Duration::from_millis(50);

impl Participant {
    fn state(&self, floor: StreamId) -> State {
        self.endpoint.floor(floor).map_or(State::NoPermission, |floor| floor.state())
    }

    /// Asks for a floor and waits for it. Returns false if it held the floor already.
    pub(crate) async fn acquire(
        &mut self,
        floor: StreamId,
        request: &FloorRequest,
        tell: &mut impl FnMut(Event),
    ) -> Result<bool, Error> {
        let is_new = self.state(floor) != State::HasPermission;
        while self.state(floor) != State::HasPermission {
            if self.state(floor) == State::NoPermission {
                self.request(floor, request)?;
            }
            let Ok(event) = tokio::time::timeout(POLL, self.next_event()).await else { continue };
            let event = event?;
            let outcome = match &event {
                Event::Floor(about, _) if *about != floor => Ok(()),
                Event::Floor(_, Notification::Denied { reason, phrase }) => {
                    Err(Error::Denied { reason: *reason, phrase: phrase.clone() })
                }
                Event::Floor(_, Notification::TimedOut) => Err(Error::NoAnswer),
                _ => Ok(()),
            };
            tell(event);
            outcome?;
        }
        Ok(is_new)
    }

    /// Gives a floor back, and waits until the server has heard.
    pub(crate) async fn give_back(
        &mut self,
        floor: StreamId,
        tell: &mut impl FnMut(Event),
    ) -> Result<(), Error> {
        self.release(floor);
        while self.state(floor) != State::NoPermission {
            if let Ok(event) = tokio::time::timeout(POLL, self.next_event()).await {
                tell(event?);
            }
        }
        Ok(())
    }
}
