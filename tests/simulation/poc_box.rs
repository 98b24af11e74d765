//! The NW PoC Box's greeting (6.7.4), over the client's machines.

use talkburst_machines::client::{Event, FloorRequest, Notification, PocBox};

use crate::world::*;

/// A box that has answered Ann, a PoC 1.0 caller. Its greeting lasts two seconds.
struct Call {
    world: World,
    machine: PocBox,
    playing_since: Option<talkburst_machines::Time>,
}

impl Call {
    fn new(settings: &str) -> Self {
        let mut world = World::with(timers(settings), "queuing=0", "ann");
        world.join("box", PLAIN).speak("box").skip();
        Self { world, machine: PocBox::new(true), playing_since: None }
    }

    fn run(&mut self, milliseconds: u64) -> &mut World {
        for _ in 0..milliseconds / 10 {
            let now = self.world.now;
            for news in std::mem::take(&mut self.world.client("box").notifications) {
                self.machine.handle(&Event::Floor(SPEECH, news.clone()), now);
                match news {
                    Notification::Granted { .. } => self.playing_since = Some(now),
                    Notification::Denied { .. } | Notification::Revoked { .. } | Notification::TimedOut => {
                        self.stop(false)
                    }
                    _ => {}
                }
            }
            if self.playing_since.is_some_and(|since| now.since(since) >= ms(2000)) {
                self.stop(true);
            }
            if self.machine.greeting_due().is_some_and(|due| due <= now) {
                self.world.act("box", |client, now| {
                    _ = client.endpoint.request(SPEECH, &FloorRequest::default(), now)
                });
            }
            self.world.run(10);
        }
        &mut self.world
    }

    fn stop(&mut self, whole: bool) {
        self.playing_since = None;
        self.machine.greeted(whole, self.world.now);
        self.world.let_go("box");
    }
}

#[test]
fn the_box_greets_although_its_request_and_its_release_are_lost() {
    let mut call = Call::new("");
    call.world.lose("box> Request", 1);
    call.run(600)
        .expect("box> Request (lost), box> Request, >box Granted, >ann Taken box, box> RTP, >ann RTP");
    assert!(!call.machine.stores());
    call.world.lose("box> Release", 1);
    call.run(3000).expect("box> RTP, >ann RTP, box> Release (lost), box> Release, >ann Idle, >box Idle");
    assert!(call.machine.stores());
}

#[test]
fn a_box_that_is_denied_waits_for_idle() {
    let mut call = Call::new("");
    call.world.lose(">box Taken", 1).press("ann").skip();
    call.run(100).expect("box> Request, >box Deny 1").speak("ann").skip();
    call.world.let_go("ann").skip();
    call.run(1100).expect("box> Request, >box Granted, >ann Taken box, box> RTP, >ann RTP");
}

#[test]
fn a_box_that_is_revoked_each_time_records_in_the_end() {
    let mut call = Call::new("t2=1s t9=2s");
    call.run(60_000);
    let count = |line: &str| call.world.trace.iter().filter(|entry| entry.1 == line).count();
    assert_eq!([">box Granted", ">box Revoke 2", "box> Release"].map(count), [5; 3]);
    assert!(call.machine.stores());
}
