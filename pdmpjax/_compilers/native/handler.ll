; What XLA calls on a CPU. `handler.py` checks the structures against XLA's header.
;
; A call is a job of several tasks. Its workers take the numbers of tasks from a shared
; counter: the calling thread, and helpers from XLA's pool while cores are free. A helper
; may start late or never, so the caller waits only for tasks that were taken, and
; whoever lets go of the job last frees it.

%List = type { i64, ptr, i64, ptr, ptr }
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List }
%Buffer = type { i64, ptr, i32, ptr, i64, ptr }
%Version = type { i64, ptr, i32, i32 }
%Extension = type { i64, i32, ptr, ptr }
%Metadata = type { i64, %Version, i32 }
%Api = type { i64, ptr, %Version, ptr, [12 x ptr] }
%NewError = type { i64, ptr, ptr, i32 }
%OldError = type { i64, ptr, ptr }
%Schedule = type { i64, ptr, ptr, ptr, ptr }

; digest, code, number of calls inside the code, next older entry
%Entry = type { i128, ptr, i64, ptr }
; as `Workers` in xla/interrupts.py: stops so far, busy threads, most busy threads
%Workers = type { i32, i32, i32 }
; 0 code, 1 operands, 2 results, 3 tasks, 4 scratch bytes, 5 next task, 6 tasks not yet
; done, 7 holders, 8 a lock that the last task opens, 9 whether memory was lacking
%Job = type { ptr, ptr, ptr, i64, i64, i64, i64, i64, ptr, i64 }

@workers = external global %Workers
@newest = global ptr null
@reload = global ptr null
@unloaded = private constant [58 x i8] c"pdmpjax could not load its code. Set PDMPJAX_BACKEND=xla.\00"
@stopped = private constant [31 x i8] c"pdmpjax was stopped by Ctrl-C.\00"
@exhausted = private constant [54 x i8] c"pdmpjax ran out of memory. Lower PDMPJAX_NUM_THREADS.\00"

declare ptr @PyMem_RawMalloc(i64)
declare void @PyMem_RawFree(ptr)
declare ptr @PyThread_allocate_lock()
declare i32 @PyThread_acquire_lock(ptr, i32)
declare void @PyThread_release_lock(ptr)
declare void @PyThread_free_lock(ptr)

define void @publish(ptr %place, ptr %address) nounwind {
  store atomic ptr %address, ptr %place seq_cst, align 8
  ret void
}

; Returns how many calls are still inside the entry's code.
define i64 @withdraw(ptr %entry) nounwind {
  %code.at = getelementptr %Entry, ptr %entry, i32 0, i32 1
  store atomic ptr null, ptr %code.at seq_cst, align 8
  %users.at = getelementptr %Entry, ptr %entry, i32 0, i32 2
  %users = load atomic i64, ptr %users.at seq_cst, align 8
  ret i64 %users
}

; How many more threads may be busy. The result is negative if too many are.
define internal i32 @free_cores() nounwind {
  %busy.at = getelementptr %Workers, ptr @workers, i32 0, i32 1
  %busy = load atomic i32, ptr %busy.at monotonic, align 4
  %most.at = getelementptr %Workers, ptr @workers, i32 0, i32 2
  %most = load atomic i32, ptr %most.at monotonic, align 4
  %free = sub i32 %most, %busy
  ret i32 %free
}

define internal void @count_busy(i32 %change) nounwind {
  %busy.at = getelementptr %Workers, ptr @workers, i32 0, i32 1
  atomicrmw add ptr %busy.at, i32 %change seq_cst
  ret void
}

; Runs tasks until none is left. A helper also leaves when its core is needed.
define internal void @work(ptr %job, i1 %is_helper) nounwind {
start:
  %code = load ptr, ptr %job
  %operands.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %operands = load ptr, ptr %operands.at
  %results.at = getelementptr %Job, ptr %job, i32 0, i32 2
  %results = load ptr, ptr %results.at
  %tasks.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %tasks = load i64, ptr %tasks.at
  %bytes.at = getelementptr %Job, ptr %job, i32 0, i32 4
  %bytes = load i64, ptr %bytes.at
  %next.at = getelementptr %Job, ptr %job, i32 0, i32 5
  %left.at = getelementptr %Job, ptr %job, i32 0, i32 6
  %padded = add i64 %bytes, 64
  %memory = call ptr @PyMem_RawMalloc(i64 %padded)
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, 63
  %scratch = getelementptr i8, ptr %memory, i64 %gap
  %lacks = icmp eq ptr %memory, null
  br label %consider
consider:
  %free = call i32 @free_cores()
  %is_crowded = icmp slt i32 %free, 0
  %is_hindered = or i1 %is_crowded, %lacks
  %leaves = and i1 %is_helper, %is_hindered
  br i1 %leaves, label %end, label %take
take:
  %task = atomicrmw add ptr %next.at, i64 1 seq_cst
  %exists = icmp slt i64 %task, %tasks
  br i1 %exists, label %check_memory, label %end
check_memory:
  br i1 %lacks, label %give_up, label %check_stop
give_up:
  %lacking.at = getelementptr %Job, ptr %job, i32 0, i32 9
  store i64 1, ptr %lacking.at
  br label %count
check_stop:
  %stops = load atomic i32, ptr @workers seq_cst, align 4
  %is_stopped = trunc i32 %stops to i1
  br i1 %is_stopped, label %count, label %run
run:
  call void %code(ptr %operands, ptr %results, ptr %scratch, i64 %task, ptr @workers)
  br label %count
count:
  %left = atomicrmw sub ptr %left.at, i64 1 seq_cst
  %is_last = icmp eq i64 %left, 1
  br i1 %is_last, label %open, label %consider
open:
  %lock.at = getelementptr %Job, ptr %job, i32 0, i32 8
  %lock = load ptr, ptr %lock.at
  call void @PyThread_release_lock(ptr %lock)
  br label %end
end:
  call void @PyMem_RawFree(ptr %memory)
  ret void
}

define internal void @let_go(ptr %job) nounwind {
start:
  %holders.at = getelementptr %Job, ptr %job, i32 0, i32 7
  %holders = atomicrmw sub ptr %holders.at, i64 1 seq_cst
  %is_last = icmp eq i64 %holders, 1
  br i1 %is_last, label %free, label %end
free:
  %lock.at = getelementptr %Job, ptr %job, i32 0, i32 8
  %lock = load ptr, ptr %lock.at
  call void @PyThread_free_lock(ptr %lock)
  call void @PyMem_RawFree(ptr %job)
  br label %end
end:
  ret void
}

define internal void @help(ptr %job) nounwind {
  call void @count_busy(i32 1)
  call void @work(ptr %job, i1 true)
  call void @count_busy(i32 -1)
  call void @let_go(ptr %job)
  ret void
}

; Calls the function at position %place of XLA's table, counted from `Error_Create`.
define internal ptr @call_xla(ptr %frame, i32 %place, ptr %arguments) nounwind {
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %function.at = getelementptr %Api, ptr %api, i32 0, i32 4, i32 %place
  %function = load ptr, ptr %function.at
  %result = call ptr %function(ptr %arguments)
  ret ptr %result
}

; Asks XLA's pool for a helper for each free core, and each task but the caller's.
define internal void @call_helpers(ptr %frame, ptr %job, i64 %tasks) nounwind {
start:
  %schedule = alloca %Schedule
  %destroy = alloca %OldError
  %context.at = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.at
  %of_context = insertvalue %Schedule { i64 40, ptr null, ptr null, ptr @help, ptr null }, ptr %context, 2
  %of_job = insertvalue %Schedule %of_context, ptr %job, 4
  store %Schedule %of_job, ptr %schedule
  %holders.at = getelementptr %Job, ptr %job, i32 0, i32 7
  %free = call i32 @free_cores()
  %cores = sext i32 %free to i64
  br label %test
test:
  %k = phi i64 [1, %start], [%next, %ask]
  %has_task = icmp slt i64 %k, %tasks
  %has_core = icmp sle i64 %k, %cores
  %is_wanted = and i1 %has_task, %has_core
  br i1 %is_wanted, label %ask, label %end
ask:
  %next = add i64 %k, 1
  atomicrmw add ptr %holders.at, i64 1 seq_cst
  %error = call ptr @call_xla(ptr %frame, i32 11, ptr %schedule)
  %is_asked = icmp eq ptr %error, null
  br i1 %is_asked, label %test, label %has_no_pool
has_no_pool:
  call void @let_go(ptr %job)
  %of_error = insertvalue %OldError { i64 24, ptr null, ptr null }, ptr %error, 2
  store %OldError %of_error, ptr %destroy
  call ptr @call_xla(ptr %frame, i32 2, ptr %destroy)
  br label %end
end:
  ret void
}

; Returns the message of an error, or null.
define internal ptr @run_job(ptr %frame, ptr %code, ptr %head) nounwind {
start:
  %stops = load atomic i32, ptr @workers seq_cst, align 4
  %job = call ptr @PyMem_RawMalloc(i64 80)
  %lock = call ptr @PyThread_allocate_lock()
  %has_job = icmp ne ptr %job, null
  %has_lock = icmp ne ptr %lock, null
  %has_both = and i1 %has_job, %has_lock
  br i1 %has_both, label %prepare, label %fail
fail:
  ret ptr @exhausted
prepare:
  %operands.at = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 4
  %operands = load ptr, ptr %operands.at
  %results.at = getelementptr %Frame, ptr %frame, i32 0, i32 6, i32 4
  %results = load ptr, ptr %results.at
  %tasks.at = getelementptr i8, ptr %head, i64 16
  %tasks = load i64, ptr %tasks.at, align 1
  %bytes.at = getelementptr i8, ptr %head, i64 24
  %bytes = load i64, ptr %bytes.at, align 1
  %job0 = insertvalue %Job zeroinitializer, ptr %code, 0
  %job1 = insertvalue %Job %job0, ptr %operands, 1
  %job2 = insertvalue %Job %job1, ptr %results, 2
  %job3 = insertvalue %Job %job2, i64 %tasks, 3
  %job4 = insertvalue %Job %job3, i64 %bytes, 4
  %job6 = insertvalue %Job %job4, i64 %tasks, 6
  %job7 = insertvalue %Job %job6, i64 1, 7
  %job8 = insertvalue %Job %job7, ptr %lock, 8
  store %Job %job8, ptr %job
  call i32 @PyThread_acquire_lock(ptr %lock, i32 1)
  call void @count_busy(i32 1)
  call void @call_helpers(ptr %frame, ptr %job, i64 %tasks)
  call void @work(ptr %job, i1 false)
  call void @count_busy(i32 -1)
  call i32 @PyThread_acquire_lock(ptr %lock, i32 1)
  call void @PyThread_release_lock(ptr %lock)
  %lacking.at = getelementptr %Job, ptr %job, i32 0, i32 9
  %lacking = load i64, ptr %lacking.at
  call void @let_go(ptr %job)
  %lacked = icmp ne i64 %lacking, 0
  %message = select i1 %lacked, ptr @exhausted, ptr null
  ; No loop was cut short only if the count of stops was even, and has not changed.
  %now = load atomic i32, ptr @workers seq_cst, align 4
  %calm = and i32 %stops, -2
  %is_whole = icmp eq i32 %now, %calm
  %verdict = select i1 %is_whole, ptr %message, ptr @stopped
  ret ptr %verdict
}

define ptr @handle(ptr %frame) nounwind {
start:
  %error = alloca %NewError
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %execute, label %extended
extended:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks_version = icmp eq i32 %kind, 1
  br i1 %asks_version, label %describe, label %execute
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store %Version { i64 24, ptr null, i32 0, i32 MINOR_VERSION }, ptr %version.at
  %traits.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits.at
  ret ptr null
execute:
  %n.at = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 2
  %n = load i64, ptr %n.at
  %operands.at = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 4
  %operands = load ptr, ptr %operands.at
  %k = sub i64 %n, 1
  %last.at = getelementptr ptr, ptr %operands, i64 %k
  %last = load ptr, ptr %last.at
  %bytes.at = getelementptr %Buffer, ptr %last, i32 0, i32 3
  %bytes = load ptr, ptr %bytes.at
  %wanted = load i128, ptr %bytes, align 1
  br label %search
search:
  %first = load atomic ptr, ptr @newest seq_cst, align 8
  br label %visit
visit:
  %entry = phi ptr [%first, %search], [%older, %compare]
  %is_end = icmp eq ptr %entry, null
  br i1 %is_end, label %missing, label %compare
compare:
  %digest = load i128, ptr %entry, align 1
  %older.at = getelementptr %Entry, ptr %entry, i32 0, i32 3
  %older = load ptr, ptr %older.at
  %is_wanted = icmp eq i128 %digest, %wanted
  br i1 %is_wanted, label %enter, label %visit
enter:
  %users.at = getelementptr %Entry, ptr %entry, i32 0, i32 2
  atomicrmw add ptr %users.at, i64 1 seq_cst
  %code.at = getelementptr %Entry, ptr %entry, i32 0, i32 1
  %code = load atomic ptr, ptr %code.at seq_cst, align 8
  %is_freed = icmp eq ptr %code, null
  br i1 %is_freed, label %leave, label %run
run:
  %outcome = call ptr @run_job(ptr %frame, ptr %code, ptr %bytes)
  br label %leave
leave:
  %trouble = phi ptr [null, %enter], [%outcome, %run]
  atomicrmw sub ptr %users.at, i64 1 seq_cst
  br i1 %is_freed, label %missing, label %conclude
conclude:
  %is_fine = icmp eq ptr %trouble, null
  br i1 %is_fine, label %done, label %fail
done:
  ret ptr null
missing:
  %shape.at = getelementptr %Buffer, ptr %last, i32 0, i32 5
  %shape = load ptr, ptr %shape.at
  %size = load i64, ptr %shape
  %reload = load ptr, ptr @reload
  %loaded = call i32 %reload(ptr %bytes, i64 %size)
  %is_loaded = icmp eq i32 %loaded, 1
  br i1 %is_loaded, label %search, label %fail
fail:
  %message = phi ptr [%trouble, %conclude], [@unloaded, %missing]
  %of_message = insertvalue %NewError { i64 28, ptr null, ptr null, i32 13 }, ptr %message, 2
  store %NewError %of_message, ptr %error
  %failure = call ptr @call_xla(ptr %frame, i32 0, ptr %error)
  ret ptr %failure
}
