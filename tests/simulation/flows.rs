//! The flows of Appendices C and G, message for message, without the Participating Function's forwarding steps.
//!
//! `ann> Request` goes to the server, and `>ann Granted` comes from it.

use talkburst_machines::client::{Decision, ModeratorNews, Notification, State, Talker};
use talkburst_machines::controlling::{Invited, Join, SessionKind, Settings};
use talkburst_wire::mbcp::RevokeReason;

use crate::world::*;

/// Ann has started a call, and nobody has answered.
pub fn calling(parameters: &str, invited: Invited) -> World {
    let mut world = World::new(Settings { kind: SessionKind::Prearranged, ..timers("") });
    world.join_as("ann", parameters, Join { invited, ..Join::default() });
    world
}

fn talking() -> World {
    let mut world = World::with(timers("t2=5s"), PLAIN, "ann bob");
    world.press("ann").speak("ann").run(1000).skip();
    world
}

#[test]
fn c_1_1_1_request_at_establishment() {
    let mut world = calling(PLAIN, Invited::Manual);
    world.speak("ann").run(20_000).expect("");
    world.join("bob", PLAIN).expect(">ann Granted, >bob Taken ann, ann> RTP, >bob RTP");
}

/// The figure also has a Deny, which 6.4.5.1.1 step 3.c does not.
#[test]
fn c_1_1_3_joining_during_a_burst() {
    let mut world = calling(PLAIN, Invited::Manual);
    world.join("bob", PLAIN).speak("ann").skip();
    world.join("cy", PLAIN).run(20).expect(">cy Taken ann, ann> RTP, >bob RTP, >cy RTP");
    assert_eq!(world.client("cy").notifications[0], Notification::Passed);
}

#[test]
fn c_1_1_4_key_released_before_establishment() {
    let mut world = calling(PLAIN, Invited::Manual);
    world
        .join("bob", PLAIN)
        .let_go("ann")
        .expect(">ann Granted, >bob Taken ann, ann> Release, >ann Idle, >bob Idle");
}

#[test]
fn c_1_1_6_limited_segment_preload() {
    let mut world = calling("MB_seg_Preload=3;multimedia=1", Invited::Automatic);
    world.speak("ann").run(10_000);
    assert_eq!(world.trace.iter().map(|entry| entry.1.as_str()).collect::<Vec<_>>(), ["ann> RTP"; 3]);
    world.skip().join("bob", PLAIN).expect(">bob Taken ann, >ann Granted, >bob RTP, ann> RTP");
    assert_eq!(world.client("ann").floor().state(), State::HasPermission);
}

#[test]
fn c_1_2_granted_is_lost() {
    let mut world = calling(PLAIN, Invited::Manual);
    world
        .speak("ann")
        .lose(">ann Granted", 1)
        .join("bob", PLAIN)
        .expect(">ann Granted (lost), >bob Taken ann");
    world.run(499).expect("").run(1).expect("ann> Request, >ann Granted, ann> RTP, >bob RTP");
}

#[test]
fn c_1_3_1_an_invited_user() {
    let mut world = calling(PLAIN, Invited::Automatic);
    world.speak("ann").run(100).expect(">ann Granted, ann> RTP");
    world.join_as("bob", PLAIN, Join { returns: true, ..Join::default() }).expect(">bob Taken ann, >bob RTP");
}

#[test]
fn c_2_idle() {
    let mut world = talking();
    world.network = Box::new(|line| vec![ms(if line == "ann> RTP" { 10 } else { 0 })]);
    world.run(20).let_go("ann").expect("ann> RTP, ann> Release");
    world.run(10).expect(">bob RTP, >ann Idle, >bob Idle");
    assert_eq!(world.client("bob").notifications.last(), Some(&Notification::Idle));
}

#[test]
fn c_3_1_and_c_3_3_request() {
    let mut world = World::with(timers(""), PLAIN, "ann bob");
    world.speak("ann").press("ann").expect("ann> Request, >ann Granted, >bob Taken ann, ann> RTP, >bob RTP");
    assert_eq!(
        world.client("ann").notifications.last(),
        Some(&Notification::Granted { limit: Some(ms(30_000)) })
    );
}

#[test]
fn c_3_2_request_while_taken() {
    talking().press("bob").run(20).expect("bob> Request, >bob Deny 1, ann> RTP, >bob RTP");
}

#[test]
fn c_3_4_local_granted_mode() {
    let mut world = World::with(timers(""), "local_grant=1;multimedia=1", "ann bob");
    world.server.link_delay = ms(5);
    world.speak("ann").press("ann").expect("ann> Request, ann> RTP");
    world.run(10).expect(">ann Granted, >bob Taken ann, >bob RTP");
    assert_eq!(world.client("ann").floor().state(), State::HasPermission);
}

#[test]
fn c_4_1_revoke() {
    let mut world = talking();
    world.after(4000, ">ann Revoke 2");
    let revoked = Notification::Revoked { reason: RevokeReason::TOO_LONG, retry_after: Some(ms(8000)) };
    assert_eq!(world.client("ann").notifications.last(), Some(&revoked));
    world.run(20).let_go("ann").expect("ann> RTP, >bob RTP, ann> Release, >ann Idle, >bob Idle");
}

#[test]
fn c_5_release() {
    talking().run(20).let_go("ann").expect("ann> RTP, >bob RTP, ann> Release, >ann Idle, >bob Idle");
}

/// The server's optional report to listeners, steps 1 and 2 of Figure 37, is not sent.
#[test]
fn c_6_quality_feedback() {
    let mut world = talking();
    world.expects_reports = true;
    world.let_go("ann").expect("ann> Release, ann> SR, >ann Idle, >bob Idle, >ann RR, >bob SR, bob> RR");
    world.run(10_000).expect("");
}

#[test]
fn c_7_1_sender_identification() {
    let mut world = World::with(timers(""), PLAIN, "bob");
    world
        .join_as("ann", PLAIN, Join { nick_name: Some("Ann".into()), ..Join::default() })
        .speak("ann")
        .skip();
    world.press("ann").expect("ann> Request, >ann Granted, >bob Taken ann, ann> RTP, >bob RTP");
    let ssrc = world.client("ann").endpoint.ssrc();
    let Talker { address, nick_name, ssrc: named, .. } = world.client("bob").floor().talker().unwrap();
    assert_eq!((address, nick_name.as_deref(), *named), (&uri("ann"), Some("Ann"), Some(ssrc)));
}

/// Steps 21 to 24 report the talker's Release, against 10.1.3.8, with a message that is not defined.
#[test]
fn g_1_1_queue_with_the_moderator() {
    let mut world = World::with(timers(""), QUEUING, "ann");
    world.join("bob", &format!("{QUEUING};moderator=1")).speak("ann").skip();
    world.press("ann").expect("ann> Request, >bob MOD Request, bob> MOD RequestConfirm, >ann Queued 0");
    assert!(matches!(world.client("bob").moderation.last(), Some(ModeratorNews::Requested(_))));
    world.act("bob", |bob, now| bob.endpoint.moderate(SPEECH, Decision::Grant(uri("ann")), now).unwrap());
    world.expect(
        "bob> MOD Granted, >bob MOD GrantedConfirm, >ann Granted, >bob Taken ann, ann> RTP, >bob RTP",
    );
    world.let_go("ann").expect("ann> Release, >ann Idle, >bob Idle");
}
