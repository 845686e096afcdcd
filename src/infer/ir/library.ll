; What the functions of libstdc++.so do with locks and with the program's functions. They have no source in a header.

@_ZSt11__once_call = external global ptr

declare i32 @pthread_cond_wait(ptr, ptr)
declare i32 @pthread_create(ptr, ptr, ptr, ptr)

; std::condition_variable::wait
define void @_ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE(ptr %this, ptr %guard) {
entry:
  %mutex = load ptr, ptr %guard
  call i32 @pthread_cond_wait(ptr %this, ptr %mutex)
  ret void
}

; std::thread::_M_start_thread
define void @_ZNSt6thread15_M_start_threadESt10unique_ptrINS_6_StateESt14default_deleteIS1_EEPFvvE(ptr %this, ptr %owner, ptr %unused) {
entry:
  %state = load ptr, ptr %owner
  call i32 @pthread_create(ptr %this, ptr null, ptr @execute_native_thread_routine, ptr %state)
  ret void
}

define internal void @execute_native_thread_routine(ptr %state) {
entry:
  %table = load ptr, ptr %state
  call i1 @llvm.type.test(ptr %table, metadata !"_ZTSNSt6thread6_StateE")
  %slot = getelementptr ptr, ptr %table, i64 2
  %run = load ptr, ptr %slot
  call void %run(ptr %state)
  ret void
}

; What std::call_once gives to pthread_once.
define void @__once_proxy() {
entry:
  %run = load ptr, ptr @_ZSt11__once_call
  call void %run()
  ret void
}
