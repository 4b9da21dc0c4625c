//! Sets the alarms that it is told to, and keeps a record of what rings.

mod service;

farcall_guest::service!(Waker, world: "plain");

struct Waker;
