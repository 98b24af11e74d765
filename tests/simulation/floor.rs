//! Each timer of the server's and the client's floor machines, to the millisecond.

use talkburst_machines::client::{FloorRequest, Notification, RequestError, State};
use talkburst_machines::controlling::{Output, ReleaseReason, SessionKind, Settings};
use talkburst_wire::mbcp::{Message, Priority, Request};

use crate::world::*;

/// Ann has the floor.
fn taken(timers: &str, parameters: &str) -> World {
    let mut world = World::with(self::timers(timers), parameters, "ann bob");
    world.press("ann").expect("ann> Request, >ann Granted, >bob Taken ann");
    world
}

#[test]
fn t1_ends_a_silent_burst_and_each_packet_restarts_it() {
    let mut world = taken("", PLAIN);
    world.run(3999).act("ann", Client::send_media).expect("ann> RTP, >bob RTP");
    world.after(4000, ">ann Idle, >bob Idle");
}

#[test]
fn t1_ends_a_burst_whose_last_packet_is_lost() {
    let mut world = taken("t1=300ms", PLAIN);
    world
        .lose("ann> RTP", 1)
        .act("ann", Client::send_media)
        .let_go("ann")
        .expect("ann> RTP (lost), ann> Release");
    world.after(300, ">ann Idle, >bob Idle");
}

#[test]
fn t2_runs_from_the_first_packet_then_t8_repeats_revoke_until_t3_and_t9_holds_the_talker_back() {
    let mut world = taken("t2=10s", PLAIN);
    world.run(1000).speak("ann").after(10_000, ">ann Revoke 2");
    world.after(1000, ">ann Revoke 2").after(1000, ">ann Revoke 2").after(1000, ">bob Idle");
    assert_eq!(world.client("ann").floor().state(), State::PendingRevoke);

    // Its media is neither heard nor answered now.
    world.run(100).expect("ann> RTP");
    world
        .act("ann", |ann, _| ann.send(&Message::Request(Request::default())))
        .expect("ann> Request, >ann Deny 4");
    world.after(4900, ">ann Idle");
    world.press("ann").expect("ann> Request, >ann Granted, >bob Taken ann, ann> RTP, >bob RTP");
}

#[test]
fn a_talker_that_obeys_revoke_is_not_penalised() {
    let mut world = taken("t2=1s", PLAIN);
    world.speak("ann").after(1000, ">ann Revoke 2");
    let now = world.now;
    world.lose(">ann Idle", 1).let_go("ann").expect("ann> Release, >ann Idle (lost), >bob Idle");
    assert_eq!(
        world.client("ann").endpoint.request(SPEECH, &FloorRequest::default(), now),
        Err(RequestError::RetryAfter(ms(8000)))
    );
    world.after(500, "ann> Release, >ann Idle");
    world.press("ann").expect("ann> Request, >ann Granted, >bob Taken ann, ann> RTP, >bob RTP");
}

#[test]
fn t4_releases_a_call_but_not_a_chat() {
    for (kind, ends) in [(SessionKind::Adhoc, true), (SessionKind::Chat, false)] {
        let mut world = World::new(Settings { kind, ..timers("") });
        let world =
            world.join("ann", "imp_mb_req=0").join("bob", PLAIN).run(20_000).press("ann").let_go("ann");
        assert!(!world.run(29_999).server.session.is_releasing());
        assert_eq!(world.run(1).server.outputs.contains(&Output::Releasing(ReleaseReason::Inactivity)), ends);
    }
}

#[test]
fn t7_repeats_idle_in_a_fibonacci_series() {
    let mut world = World::with(Settings { idle_repeats: 5, ..timers("") }, PLAIN, "ann");
    for seconds in [1, 1, 2, 3, 5] {
        world.after(seconds * 1000, ">ann Idle");
    }
    world.run(100_000).expect("");
}

#[test]
fn t8_repeats_revoke_to_a_client_that_sends_without_permission() {
    let mut world = taken("t1=6s", PLAIN);
    world.act("bob", Client::send_media).expect("bob> RTP, >bob Revoke 3").after(1000, ">bob Revoke 3");
    world
        .act("bob", |bob, _| bob.send(&Message::Release { last: None }))
        .expect("bob> Release, >bob Taken ann");
    world.run(4000).expect("");
}

#[test]
fn t20_repeats_granted_to_a_queued_client_until_it_sends() {
    let mut world = taken("", QUEUING);
    world.press("bob").expect("bob> Request, >bob Queued 0");
    world.lose(">bob Granted", 1).let_go("ann").expect("ann> Release, >bob Granted (lost), >ann Taken bob");
    world.speak("bob").after(1000, ">bob Granted").run(5000).expect("bob> RTP, >ann RTP");
}

#[test]
fn t11_repeats_a_request_and_gives_up_within_six_seconds() {
    let mut world = World::with(timers(""), PLAIN, "ann bob");
    world.lose("ann> Request", usize::MAX).press("ann").expect("ann> Request (lost)");
    for _ in 1..10 {
        world.after(500, "ann> Request (lost)");
    }
    world.after(500, "");
    assert_eq!(world.client("ann").notifications.last(), Some(&Notification::TimedOut));
}

#[test]
fn t10_repeats_a_release_and_gives_up() {
    let mut world = taken("t1=6s t10=2s", PLAIN);
    world.lose("ann> Release", usize::MAX).let_go("ann").expect("ann> Release (lost)");
    world
        .after(2000, "ann> Release (lost)")
        .after(2000, "ann> Release (lost)")
        .after(2000, ">ann Idle, >bob Idle");
    assert_eq!(world.client("ann").floor().state(), State::NoPermission);
}

#[test]
fn a_lost_granted_is_repeated_for_the_repeated_request() {
    let mut world = World::with(timers(""), PLAIN, "ann bob");
    world.lose(">ann Granted", 1).press("ann").expect("ann> Request, >ann Granted (lost), >bob Taken ann");
    world.after(500, "ann> Request, >ann Granted");
}

#[test]
fn t13_tells_a_listener_that_missed_idle() {
    let mut world = taken("", PLAIN);
    world.act("ann", Client::send_media).lose(">bob Idle", 1).let_go("ann").run(3999);
    assert!(world.client("bob").floor().talker().is_some());
    assert_eq!(world.run(1).client("bob").notifications.last(), Some(&Notification::Idle));
}

#[test]
fn a_request_is_lowered_to_the_negotiated_priority() {
    let mut world = taken("", QUEUING);
    world.join("cy", "queuing=1;tb_priority=2;multimedia=1").join("di", "tb_priority=0").skip();
    world.press_at("cy", Priority::Preemptive).expect("cy> Request, >cy Queued 0");
    world.act("di", |di, _| di.send(&Message::Request(Request::default()))).expect("di> Request, >di Deny 5");
}

#[test]
fn a_preemptive_talker_is_not_preempted() {
    let mut world = World::with(timers(""), QUEUING, "ann bob");
    world.press_at("ann", Priority::Preemptive).skip();
    world.press_at("bob", Priority::Preemptive).expect("bob> Request, >bob Queued 0");
}

#[test]
fn a_withdrawn_request_moves_the_others_up() {
    let mut world = taken("", QUEUING);
    world.join("cy", QUEUING).press("bob").press("cy").skip();
    world.let_go("bob").expect("bob> Release, >bob Taken ann, >cy Queued 0");
    world.leave("ann").expect(">cy Granted, >bob Taken cy");
}

#[test]
fn an_owner_restored_from_the_store_keeps_talker_queue_and_timers() {
    let mut world = taken("t2=3s", QUEUING);
    world.speak("ann").press("bob").run(1000).skip();
    world.server.restart_owner(world.now);
    world
        .run(0)
        .expect(">bob Taken ann")
        .after(2000, ">ann Revoke 2")
        .let_go("ann")
        .expect("ann> Release, >bob Granted, >ann Taken bob");
}

#[test]
fn joining_a_chat_brings_idle_or_taken() {
    let mut world = World::new(timers(""));
    world.join("ann", PLAIN).expect(">ann Idle").join("bob", PLAIN).expect(">bob Idle").press("ann").skip();
    world.join("cy", QUEUING).expect(">cy Taken ann");
    assert_eq!(world.client("bob").notifications[0], Notification::Idle);
    assert!(matches!(world.client("cy").notifications[..], [Notification::Taken(_)]));
}

#[test]
fn a_queued_client_survives_the_loss_of_each_message() {
    let mut world = taken("", QUEUING);
    world.speak("ann").skip().lose("bob> Request", 1).press("bob").expect("bob> Request (lost)");
    world
        .lose(">bob Queued", 1)
        .after(500, "bob> Request, >bob Queued 0 (lost)")
        .after(500, "bob> Request, >bob Queued 0");
    world.after(5000, "bob> QueueStatusRequest, >bob Queued 0");
    world
        .lose("bob> Release", 1)
        .let_go("bob")
        .expect("bob> Release (lost)")
        .after(500, "bob> Release, >bob Taken ann");
    world.let_go("ann").expect("ann> Release, >ann Idle, >bob Idle");
}

#[test]
fn a_repeated_request_keeps_its_time_stamp_and_so_its_place() {
    let mut world = World::with(timers(""), "queuing=1;timestamp=1;multimedia=1", "ann bob cy");
    world.press("ann").lose("bob> Request", 1).press("bob").run(100).press("cy").skip();
    world.after(400, "bob> Request, >bob Queued 0, >cy Queued 1");
}

#[test]
fn the_client_machine_speaks_tbcp() {
    let mut world = taken("", "queuing=1");
    world.press("bob").expect("bob> Request, >bob Queued 0");
    assert_eq!(world.client("bob").notifications.last(), Some(&Notification::Queued { ahead: Some(0) }));
}

#[test]
fn video_shares_the_floor_of_speech_without_queuing() {
    let mut world = World::new(timers(""));
    world.video = Some(false);
    world.join("ann", PLAIN).join("bob", PLAIN).speak("ann").speak("bob").skip().press("ann");
    world.expect(
        "ann> Request, >ann Granted, >bob Taken ann, ann> RTP, ann> RTP (video), >bob RTP, >bob RTP (video)",
    );
    world.press("bob").expect("bob> Request, >bob Deny 1");
}

#[test]
fn a_talker_on_hold_gets_the_servers_report() {
    let mut world = taken("", PLAIN);
    world.hold("ann", true).speak("ann").skip().expects_reports = true;
    world.let_go("ann").expect("ann> Release, ann> SR, >bob Idle, >ann Idle, >ann RR, >bob SR, bob> RR");
}

#[test]
fn an_owner_that_wakes_up_after_a_takeover_changes_nothing() {
    let mut world = World::with(timers(""), QUEUING, "ann bob cy");
    world.press("ann").speak("ann").press("bob").run(100).skip();
    world.server.restart_owner(world.now);
    // The former owner still takes Ann for the talker, and Bob for the next.
    world.run(100).let_go("ann").run(100).speak("bob").run(1000).press("cy").run(100);
    assert_eq!(world.server.awakenings, 1);
    world.skip().run(100).expect("bob> RTP, >ann RTP, >cy RTP");
}

#[test]
fn a_last_packet_that_went_to_a_former_relay_is_not_awaited() {
    let mut world = World::with(timers(""), QUEUING, "ann bob");
    world.press("ann").speak("ann").press("bob").run(110);
    world.server.restart_relay(world.now);
    world.run(0).skip().let_go("ann").expect("ann> Release, >bob Granted, >ann Taken bob");
}

#[test]
fn a_grant_or_a_release_that_was_never_stored_is_found_in_the_relay() {
    let mut world = World::with(timers(""), QUEUING, "ann bob cy");
    let talker =
        |world: &World| world.server.session.floors().next().unwrap().1.talker.map(|talker| talker.0.0);
    let idle = world.server.session.floor_states();
    world.press("ann").speak("ann").run(100);
    world.server.take_over_from(idle, world.now);
    assert_eq!(talker(&world), Some(1));

    let queued = world.press("bob").press("cy").run(100).server.session.floor_states();
    world.let_go("ann").speak("bob").run(100);
    world.server.take_over_from(queued, world.now);
    world.run(100).skip().run(100).expect("bob> RTP, >ann RTP, >cy RTP");

    let last = world.let_go("bob").run(100).server.session.floor_states();
    assert_eq!(talker(&world), Some(3));
    world.let_go("cy").run(100);
    world.server.take_over_from(last, world.now);
    assert_eq!(talker(&world), None);
}
