//! Buffering, moderation, Still-alive, schemes, reports and congestion, to the millisecond.

use talkburst_machines::client::{Decision, FloorRequest, ModeratorNews, Notification, Payload, State};
use talkburst_machines::controlling::{
    Invited, Join, Output, Phase, ReleasePolicy, ReleaseReason, Rights, Role, SessionKind, Settings,
};
use talkburst_machines::{QoeProfile, Timer};
use talkburst_wire::mbcp::{Message, Priority, Request};
use talkburst_wire::sdp::{Scheme, StreamId};

use crate::flows::calling;
use crate::world::*;

fn phase(world: &World) -> Phase {
    world.server.session.floors().next().unwrap().1.phase
}

#[test]
fn a_buffer_plays_out_at_the_pace_of_its_timestamps_and_only_then_is_the_floor_idle() {
    let mut world = calling(PLAIN, Invited::Automatic);
    world.act("ann", |ann, now| {
        // All at once, with a silence of five seconds before the last.
        for offset in [0, 20, 40, 200, 5200] {
            let data = ann.payload(SPEECH, now).data;
            assert!(ann.endpoint.send(&Payload::new(SPEECH, ms(offset), data), now));
        }
    });
    world.let_go("ann").run(9000).expect(">ann Granted, ann> RTP, ann> Release");
    assert_eq!(phase(&world), Phase::PendingIdle);
    world
        .join("bob", PLAIN)
        .expect(">bob Taken ann, >bob RTP")
        .after(500, "ann> Release")
        .after(100, ">ann Idle, >bob Idle");
    let times: Vec<_> =
        world.client("bob").heard.iter().map(|heard| heard.0.since_epoch().as_millis() - 9000).collect();
    assert_eq!(times, [0, 20, 40, 200, 600]);
}

#[test]
fn tb_granted_takes_the_place_of_granted() {
    let mut world = calling("tb_granted=1;multimedia=1", Invited::Automatic);
    assert_eq!(world.expect("").client("ann").floor().state(), State::HasPermission);
}

#[test]
fn an_implicit_request_queues_at_high_priority_at_most() {
    let mut world = calling(QUEUING, Invited::Manual);
    world.join("bob", QUEUING).press("bob").skip();
    world.join("cy", QUEUING).expect(">cy Queued 0, >cy Taken ann, >bob Queued 1");
}

#[test]
fn a_call_that_nobody_answers_is_released() {
    let mut world = calling(PLAIN, Invited::Automatic);
    assert!(!world.speak("ann").run(29_999).server.session.is_releasing());
    assert_eq!(world.run(1).server.outputs.last(), Some(&Output::Releasing(ReleaseReason::Unanswered)));
    world.skip().run(100).expect("ann> RTP");
}

#[test]
fn t21_asks_again_when_granted_is_lost_after_a_preload() {
    let mut world = calling("MB_seg_Preload=3;multimedia=1", Invited::Automatic);
    world.speak("ann").run(100).lose(">ann Granted", 1).join("bob", PLAIN).skip();
    world.after(1000, "ann> Request, >ann Granted");
}

#[test]
fn in_local_granted_mode_media_alone_takes_the_floor() {
    let mut world = World::with(timers(""), "local_grant=1;multimedia=1", "ann bob");
    world
        .lose("ann> Request", 1)
        .speak("ann")
        .press("ann")
        .expect("ann> Request (lost), ann> RTP, >bob Taken ann, >bob RTP");
    world.after(500, "ann> Request, >ann Granted");
}

#[test]
fn t17_alerts_the_talker_and_a_requested_duration_moves_t2() {
    let mut world =
        World::with(Settings { longest_request: Some(60), ..timers("t17=25s") }, PLAIN, "ann bob");
    let mut request = FloorRequest::default();
    request.duration = Some(ms(90_000));
    world
        .speak("ann")
        .act("ann", |ann, now| ann.endpoint.request(SPEECH, &request, now).unwrap())
        .run(54_999)
        .skip();
    assert_eq!(
        world.client("ann").notifications.last(),
        Some(&Notification::Granted { limit: Some(ms(60_000)) })
    );
    assert_eq!(world.run(1).client("ann").notifications.last(), Some(&Notification::RevocationAlert));
    world.after(5000, ">ann Revoke 2");
}

#[test]
fn repeating_request_does_not_keep_the_floor_without_media() {
    let mut world = World::with(timers("t1=1s"), PLAIN, "ann bob");
    let holds = (0..30).take_while(|_| {
        world.act("ann", |ann, _| ann.send(&Message::Request(Request::default()))).run(900);
        phase(&world) == Phase::Taken
    });
    assert_eq!(holds.count(), 11);
}

#[test]
fn t22_and_t23_end_a_stay_once_the_path_is_dead() {
    let mut world = World::with(timers("t22=2s"), "still_alive=1;multimedia=1", "ann");
    world.after(2000, "ann> StillAlive, >ann StillAliveAck").lose("ann>", usize::MAX);
    for _ in 0..3 {
        world.after(2000, "ann> StillAlive (lost)");
    }
    assert_eq!(world.after(2000, "").client("ann").notifications.last(), Some(&Notification::ServerLost));
    let removal = Output::Unreachable(world.client("ann").id);
    assert!(!world.run(999).server.outputs.contains(&removal));
    assert!(world.run(1).server.outputs.contains(&removal));
}

#[test]
fn the_sequence_field_keeps_an_overtaken_taken_from_the_user() {
    for sequence_numbers in [true, false] {
        let mut world = World::with(Settings { sequence_numbers, ..timers("") }, PLAIN, "ann bob");
        world.network = Box::new(|line| vec![ms(if line == ">bob Taken ann" { 100 } else { 0 })]);
        world.press("ann").let_go("ann").run(100);
        assert_eq!(world.client("bob").floor().talker().is_none(), sequence_numbers);
    }
}

#[test]
fn the_fair_scheme_puts_the_latest_talker_last() {
    let mut world = World::with(Settings { scheme: Scheme::Fair, ..timers("") }, QUEUING, "ann bob cy di");
    world.press("bob").let_go("bob").press("cy").let_go("cy").press("ann").skip();
    world.press("cy").expect("cy> Request, >cy Queued 0");
    world.press("bob").expect("bob> Request, >bob Queued 0, >cy Queued 1");
    world.press("di").expect("di> Request, >di Queued 0, >bob Queued 1, >cy Queued 2");
}

/// Ann and Bob wait with the moderator, Mo.
fn moderated() -> World {
    let mut world = World::with(timers("t1=6s"), QUEUING, "ann bob");
    world.join("mo", &format!("{QUEUING};moderator=1")).press("ann").press("bob").skip();
    world
}

fn decide(world: &mut World, decision: Decision) -> &mut World {
    world.act("mo", |mo, now| mo.endpoint.moderate(SPEECH, decision, now).unwrap())
}

#[test]
fn o1_repeats_granted_and_a_repeat_has_no_second_effect() {
    let mut world = moderated();
    world.lose(">mo MOD GrantedConfirm", 1).speak("bob");
    decide(&mut world, Decision::Grant(uri("bob")))
        .skip()
        .after(500, "mo> MOD Granted, >mo MOD GrantedConfirm");
    world.after(500, "");
}

#[test]
fn o2_repeats_status_and_gives_up() {
    let mut world = moderated();
    decide(world.lose("mo> MOD Status", 1), Decision::Reject(uri("ann"), "later".into()));
    world.expect("mo> MOD Status (lost), mo> MOD RequestReject, >ann Deny 255");
    world.after(500, "mo> MOD Status, >mo MOD StatusConfirm, >bob Queued 0");
    world.lose("mo> MOD Status", usize::MAX).press_at("ann", Priority::High).run(5000);
    assert_eq!(world.client("mo").moderation.last(), Some(&ModeratorNews::TimedOut(Timer::O2)));
}

#[test]
fn o3_repeats_revoke_but_not_for_the_next_talker() {
    let mut world = moderated();
    decide(&mut world, Decision::Grant(uri("ann"))).speak("ann").speak("bob");
    decide(&mut world, Decision::Grant(uri("bob"))).lose("mo> MOD Revoke", 1).skip();
    decide(&mut world, Decision::Revoke).expect("mo> MOD Revoke (lost)");
    world
        .lose(">mo MOD RevokeConfirm", 1)
        .after(500, "mo> MOD Revoke, >mo MOD RevokeConfirm (lost), >ann Revoke 255");
    world.let_go("ann").skip().after(2000, "");
    assert_eq!(world.client("bob").floor().state(), State::HasPermission);
}

#[test]
fn a_withdrawal_reaches_the_moderator_and_a_late_grant_is_rejected() {
    let mut world = moderated();
    world.lose(">mo MOD Release", 1).let_go("bob").expect("bob> Release, >bob Idle, >mo MOD Release (lost)");
    decide(&mut world, Decision::Grant(uri("bob"))).expect("mo> MOD Granted, >mo MOD GrantedReject");
}

#[test]
fn the_floor_starts_afresh_when_the_moderator_comes_or_goes() {
    let mut world = World::with(timers(""), QUEUING, "ann bob");
    world.press("ann").press("bob").skip().join("mo", &format!("{QUEUING};moderator=1"));
    world.expect(">ann Revoke 255, >mo Taken ann, >bob NotQueued, bob> Release, >bob Taken ann");
    world.let_go("ann").press("bob").skip().leave("mo").expect(">bob NotQueued, bob> Release, >bob Idle");
    world.press("bob").expect("bob> Request, >bob Granted, >ann Taken bob");
}

#[test]
fn a_sender_report_goes_only_to_those_who_heard_and_yields_loss_and_round_trip() {
    let mut world = World::with(timers(""), PLAIN, "ann bob held");
    let mut count = 0;
    world.network = Box::new(move |line| {
        count += usize::from(line == ">bob RTP");
        if line == ">bob RTP" && count % 4 == 2 {
            Vec::new()
        } else {
            vec![ms(if line.contains("bob") { 15 } else { 0 })]
        }
    });
    world
        .hold("held", true)
        .run(20)
        .press("ann")
        .speak("ann")
        .run(790)
        .act("ann", |ann, _| ann.ptime = None)
        .run(50);
    world.join("late", PLAIN).skip().expects_reports = true;
    world.let_go("ann").run(30).expect(
        "ann> Release, ann> SR, >ann Idle, >bob Idle, >held Idle, >late Idle, >ann RR, >bob SR, bob> RR",
    );
    let (bob, now) = (world.client("bob").id, world.now);
    let quality = world.server.quality(now).into_iter().find(|quality| quality.participant == bob).unwrap();
    let received = quality.received.unwrap();
    assert_eq!(
        (received.lost, received.fraction_lost, received.jitter, quality.round_trip),
        (10, 64, ms(0), Some(ms(30)))
    );
}

#[test]
fn a_receiver_report_does_not_wait_for_good_for_the_sender_report() {
    let mut world = World::with(timers(""), PLAIN, "ann bob");
    world.press("ann").speak("ann").run(100).lose("ann> SR", 1).let_go("ann").skip().expects_reports = true;
    world.after(1000, "bob> RR");
}

#[test]
fn the_longer_an_overload_lasts_the_higher_the_profile_that_is_shed() {
    let profiles = [(QoeProfile::Basic, 500), (QoeProfile::Premium, 750), (QoeProfile::Professional, 1000)];
    for (qoe, delay) in profiles {
        let mut world = World::with(Settings { qoe, ..timers("") }, QUEUING, "ann bob cy");
        world.server.switch.limit_rate(40);
        world.press("ann").press("bob").speak("ann").skip();
        world.after(delay, ">bob Deny 6, >ann Revoke 6, ann> Release, >ann Idle, >bob Idle, >cy Idle");
        world.run(1900).press("bob").expect("bob> Request, >bob Deny 6");
        world.run(100).press("bob").expect("bob> Request, >bob Granted, >ann Taken bob, >cy Taken bob");
    }
}

#[test]
fn neither_government_use_nor_an_alert_is_shed() {
    for (qoe, crisis) in [(QoeProfile::GovernmentUse, false), (QoeProfile::Basic, true)] {
        let mut world = World::with(Settings { qoe, ..timers("") }, QUEUING, "bob cy");
        world.server.switch.limit_rate(40);
        world
            .join_as("ann", QUEUING, Join { crisis, ..Join::default() })
            .press("ann")
            .speak("ann")
            .skip()
            .after(10_000, "");
        assert_eq!(world.client("bob").heard.len(), 501);
    }
}

#[test]
fn an_overrun_is_congestion_only_if_it_lasts() {
    let mut world = World::with(timers(""), PLAIN, "ann bob");
    world.press("ann").speak("ann").skip().server.switch.note_overrun();
    world.after(2000, "");
    for _ in 0..6 {
        world.run(100).server.switch.note_overrun();
    }
    assert!(world.trace.iter().any(|entry| entry.1 == ">ann Revoke 6"));
}

#[test]
fn false_timestamps_do_not_stretch_a_buffered_burst() {
    let mut world = calling(PLAIN, Invited::Automatic);
    world.act("ann", |ann, now| {
        let data = ann.payload(SPEECH, now).data;
        (0..200).for_each(|step| {
            assert!(ann.endpoint.send(&Payload::new(SPEECH, ms(400 * step), data.clone()), now))
        });
    });
    assert_eq!(phase(world.let_go("ann").join("bob", PLAIN).run(5000)), Phase::Idle);
    assert_eq!(world.client("bob").heard.len(), 200);
}

#[test]
fn a_preemptor_waits_no_longer_than_t3_for_a_buffer() {
    let mut world = World::new(Settings { kind: SessionKind::Adhoc, ..timers("t2=10s") });
    world
        .join_as("ann", PLAIN, Join { invited: Invited::Automatic, ..Join::default() })
        .speak("ann")
        .run(10_000);
    world.join("bob", QUEUING).press_at("bob", Priority::Preemptive).let_go("ann").run(3000);
    assert_eq!(world.client("bob").floor().state(), State::HasPermission);
}

#[test]
fn still_alive_does_not_cut_a_ringing_call_short() {
    let mut world = World::new(Settings { kind: SessionKind::Adhoc, ..timers("t22=1s") });
    world.join("ann", "still_alive=1").run(29_000);
    assert!(!world.server.outputs.iter().any(|output| matches!(output, Output::Unreachable(_))));
}

#[test]
fn a_call_that_a_moderator_answers_waits_for_its_word() {
    let mut world = calling(QUEUING, Invited::Manual);
    world
        .join("mo", &format!("{QUEUING};moderator=1"))
        .expect(">mo MOD Request, >mo Idle, mo> MOD RequestConfirm, >ann Queued 0");
}

#[test]
fn a_new_dispatcher_answers_a_ringing_call() {
    let mut world = World::new(Settings { kind: SessionKind::Dispatch, ..timers("") });
    world
        .join("ann", PLAIN)
        .join("bob", PLAIN)
        .skip()
        .transfer(Role::Dispatcher, "bob")
        .expect(">ann Granted, >bob Taken ann");
}

#[test]
fn a_talker_who_becomes_receive_only_is_revoked_and_a_waiting_one_denied() {
    let mut world = World::with(timers(""), QUEUING, "ann bob");
    world.press("ann").press("bob").skip();
    for (name, told) in [("bob", ">bob Deny 5"), ("ann", ">ann Revoke 255")] {
        let (session, rights) =
            (&world.server.session, Rights { max_priority: Some(Priority::ReceiveOnly), roles: None });
        world.server.commit(session.plan_rights(session.find(&uri(name)).unwrap(), rights), world.now);
        world.run(0).expect(told);
    }
}

#[test]
fn an_alert_does_not_end_a_session_that_it_did_not_start() {
    let release = ReleasePolicy { with_initiator: true, ..ReleasePolicy::default() };
    let mut world = World::new(Settings { release, ..timers("") });
    world.join_as("bob", PLAIN, Join { follows: true, ..Join::default() });
    world.join_as("alert", QUEUING, Join { crisis: true, ..Join::default() }).leave("alert");
    assert!(!world.server.session.is_releasing());
}

#[test]
fn t4_starts_again_when_a_busy_floor_is_removed() {
    let mut world = World::new(Settings { kind: SessionKind::Adhoc, ..timers("t4=2s") });
    world.video = Some(true);
    world.join("ann", "imp_mb_req=0").join("bob", PLAIN).speak("ann");
    world
        .act("ann", |ann, now| ann.endpoint.request(StreamId::VIDEO, &FloorRequest::default(), now).unwrap())
        .run(3000);
    let record = world.server.session.plan_removal(StreamId::VIDEO).unwrap();
    world.server.drive(world.now, |session, now| session.commit_record(record, now));
    assert_eq!(world.run(2000).server.outputs.last(), Some(&Output::Releasing(ReleaseReason::Inactivity)));
}

#[test]
fn a_client_is_told_when_the_moderator_does_not_answer() {
    let mut world = World::with(timers(""), QUEUING, "ann");
    world.join("mo", &format!("{QUEUING};moderator=1")).lose(">mo", usize::MAX).press("ann").run(2999).skip();
    world.run(1).expect("ann> Request, >mo MOD Release (lost), >ann Deny 255");
}
