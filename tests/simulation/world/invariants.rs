//! What must hold at every moment of every run. Each check reads only what a watcher or the network could see.

use std::collections::VecDeque;

use talkburst_machines::ParticipantId;
use talkburst_machines::controlling::{Event, FloorEvent, Output, Role};
use talkburst_wire::mbcp::{self, Message, Priority, Sender};
use talkburst_wire::rtp;
use talkburst_wire::sdp::Scheme;

use super::{Client, Datagram, SPEECH, Server, client, trace, uri};

#[derive(Default)]
pub struct Invariants {
    outputs_seen: usize,
    floors: [FloorModel; 2],
    /// The user part of each address that has ever asked for privacy.
    secrets: Vec<String>,
}

#[derive(Default)]
struct FloorModel {
    /// Those who were granted, in order, from the one whose media was last forwarded.
    granted: VecDeque<ParticipantId>,
    /// The address that the relay's latest Granted or Taken named, unless Idle has followed.
    announced: Option<String>,
    /// In order of arrival.
    queue: Vec<(ParticipantId, Priority)>,
}

impl Invariants {
    /// `sent` is what the relay has sent since the last call.
    pub fn check(&mut self, server: &Server, clients: &[Client], sent: &[Datagram]) {
        for output in &server.outputs[self.outputs_seen..] {
            match output {
                Output::Event(Event::Floor(floor, id, _, event)) => {
                    self.floor_event(usize::from(floor.0), *id, *event, server, clients)
                }
                Output::Event(Event::Joined(id)) => {
                    let private =
                        server.session.participants().get(id).filter(|participant| participant.privacy);
                    self.secrets
                        .extend(private.map(|participant| participant.user[4..].replace("@example.com", "")));
                }
                _ => {}
            }
        }
        self.outputs_seen = server.outputs.len();
        for datagram in sent {
            let Some(to) = clients.iter().find(|client| client.address == datagram.to) else { continue };
            let floor = to.floor_at(datagram).and_then(|stream| to.endpoint.floor_of(stream));
            let floor = &mut self.floors[usize::from(floor != Some(SPEECH))];
            if trace::is_rtp(datagram) {
                floor.media(client::sender(rtp::Packet::parse(&datagram.bytes).unwrap().payload), to, server);
                continue;
            }
            let text = String::from_utf8_lossy(&datagram.bytes).to_lowercase();
            let secret = self.secrets.iter().find(|secret| text.contains(*secret));
            assert!(secret.is_none(), "PRIVACY: {} was told of {secret:?}", to.name);
            match mbcp::decode(&datagram.bytes, Sender::Server, to.dialect).flatten().next() {
                Some((_, Message::Granted(_))) => {
                    floor.announced =
                        server.session.participants().get(&to.id).map(|talker| talker.shown_as().0)
                }
                Some((_, Message::Taken(taken))) => floor.announced = Some(taken.address),
                Some((_, Message::Idle { .. })) => floor.announced = None,
                _ => {}
            }
        }
    }

    fn floor_event(
        &mut self,
        floor: usize,
        id: ParticipantId,
        event: FloorEvent,
        server: &Server,
        clients: &[Client],
    ) {
        let FloorModel { granted, queue, .. } = &mut self.floors[floor];
        let place = queue.iter().position(|queued| queued.0 == id);
        if let FloorEvent::Granted { priority, .. } = event {
            granted.push_back(id);
            // Time stamps, and the fair scheme, may reorder requests of one priority.
            let stamps = |id| {
                clients.iter().any(|client| client.id == id && client.parameters.contains("timestamp=1"))
            };
            let may_pass = |other| {
                server.session.record().settings.scheme == Scheme::Fair || stamps(id) || stamps(other)
            };
            let passed = queue.iter().enumerate().find(|&(index, &(other, its_priority))| match place {
                Some(place) => {
                    its_priority > priority || (its_priority == priority && index < place && !may_pass(other))
                }
                None => true,
            });
            assert!(passed.is_none(), "QUEUE ORDER: {id:?} was granted ahead of {passed:?}");
        }
        if matches!(event, FloorEvent::Granted { .. } | FloorEvent::Queued { .. } | FloorEvent::Dequeued) {
            place.map(|place| queue.remove(place));
        }
        if let FloorEvent::Queued { priority, .. } = event {
            queue.push((id, priority));
        }
    }
}

impl FloorModel {
    fn media(&mut self, from: ParticipantId, to: &Client, server: &Server) {
        // The source may change only to someone who was granted later, so two sources can never alternate.
        let turn = self.granted.iter().position(|&granted| granted == from);
        let turn = turn.unwrap_or_else(|| {
            panic!("TWO SOURCES: {from:?} was forwarded in the burst of {:?}", self.granted.front())
        });
        self.granted.drain(..turn);

        // The last packets of a talker who has just left were sent before that.
        let Some(talker) = server.session.participants().get(&from) else { return };
        assert!(
            self.announced == Some(talker.shown_as().0),
            "PERMISSION: {} was heard while the floor was announced as {:?}",
            talker.user,
            self.announced
        );
        let record = server.session.record();
        let is_dispatcher = |user: &str| record.holder(Role::Dispatcher) == Some(user);
        let reaches = !record.settings.kind.is_one_many_one()
            || talker.crisis
            || is_dispatcher(&talker.user)
            || is_dispatcher(&uri(&to.name));
        // Nor is it known any more whether a listener who has just left was an alert.
        let listens = server.session.participants().get(&to.id).is_none_or(|listener| listener.crisis);
        assert!(to.id != from && (reaches || listens), "PERMISSION: {} heard {}", to.name, talker.user);
    }
}
