pub mod capture;
pub mod check;
pub mod edges;
pub mod outlook;
pub mod plain_report;
pub mod report;
pub mod standstill;
