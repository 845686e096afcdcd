pub mod guard;
pub mod held_list;
pub mod registry;
pub mod thread;
pub mod wait;
