use super::*;
use crate::stimulus::{Order, Shape};
use std::io::Read;

#[test]
fn a_panic_in_any_thread_turns_a_running_stimulus_off() {
    let pty = nix::pty::openpty(None, None).unwrap();
    let port = nix::unistd::ttyname(&pty.slave).unwrap();
    let text = format!(
        "http.listen = 'off'\nlsl.outlets = false\nsource.s.type = 'simulator'\nanimal.m1 = {{}}\n\
                        output.o = {{ type = 'serial', port = {port:?}, on = 'H', off = 'L', settle = 0 }}"
    );
    let mut daemon = Daemon::new(toml::from_str::<Config>(&text).unwrap().settled().unwrap());
    let mut wire = std::io::BufReader::new(std::fs::File::from(pty.master)).bytes().map(Result::unwrap);
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let mut signals = Signals::listen().unwrap();
        daemon.start().unwrap();
        assert_eq!(wire.next(), Some(b'L'));
        let order = Order {
            shape: Shape { duration: 3600.0, train: None },
            issued: f64::INFINITY,
            lease: Arc::default(),
            reporter: Arc::new(|_| {}),
        };
        order.lease.set(f64::INFINITY);
        daemon.outputs["o"].start(order);
        assert_eq!(wire.next(), Some(b'H'));
        daemon.crew.spawn(Job::Sink, "doomed", || panic!("on purpose")).unwrap();
        assert!(!daemon.supervise(&mut signals).await);
        daemon.shut_down(&mut signals, false).await;
    });
    assert_eq!(wire.next(), Some(b'L'));
    assert!(matches!(daemon.failure, Some(Error::Panicked(name)) if name == "doomed"));
}
