; Runs a compiled program on all tiles of all systems. XLA calls it through each program's handler.
;
; A team of threads works on one system at a time. In a pass, each of the system's tiles is resumed
; once. Each member has its own range of tiles, which so stay in its cache, and helps with the
; others' when that is done. Whoever finishes a pass's last tile combines the collectives and opens
; the next pass. So no thread is ever waited for unless it holds a tile, and a thread that has none
; offers its core to other processes. The threads live for one call, and inherit its rounding mode.

; The parts of XLA's C interface that we read. See xla/ffi/api/c_api.h.
%Version = type { i64, ptr, i32, i32 }                     ; size, extension, major, minor
%Api = type { i64, ptr, %Version }
%Metadata = type { i64, %Version, i32 }                    ; size, version, traits
%Extension = type { i64, i32, ptr, ptr }                   ; size, kind, next, metadata
%Buffer = type { i64, ptr, i32, ptr }                      ; size, extension, dtype, data
%Buffers = type { i64, ptr, i64, ptr, ptr }                ; size, extension, count, kinds, buffers
%Call = type { i64, ptr, ptr, ptr, i32, %Buffers, %Buffers } ; ..., api, ..., operands, results

; The first operand is the plan from `launch.py`, and the second is the number of steps. The last
; result is the workspace. The plan's entries are: 0 threads, 1 members of a team, 2 tiles, 3 systems;
; in lines, the sizes of 4 a team, 5 a frame, 6 a scratch and 7 a shared area; 8 the fewest steps that
; are worth threads; and then for each array, the bytes from one system to the next.
%Line = type [16 x i32]

; A team's workspace has these lines: the tiles done in this pass; its system, its pause and whether
; it has finished; for each member, the next tile of its range; the shared area; and the frames.
; The threads' scratch areas come after all teams.
%Job = type { ptr, ptr, ptr, ptr, ptr, i32 }  ; call, plan, workspace, resume, combine, next system
%Thread = type { ptr, i32, ptr }              ; job, number, handle

declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)
declare i32 @sched_yield()
; `machine.py` adds @relax, which is one turn of a busy wait, and @interface_version.

define internal i32 @planned(ptr %job, i32 %k) alwaysinline {
  %plan.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %plan = load ptr, ptr %plan.at
  %value.at = getelementptr i32, ptr %plan, i32 %k
  %value = load i32, ptr %value.at
  ret i32 %value
}

; The address `count` times the plan's `k`-th size after `start`.
define internal ptr @after(ptr %job, ptr %start, i32 %count, i32 %k) alwaysinline {
  %size = call i32 @planned(ptr %job, i32 %k)
  %size.64 = zext i32 %size to i64
  %count.64 = zext i32 %count to i64
  %lines = mul i64 %size.64, %count.64
  %address = getelementptr %Line, ptr %start, i64 %lines
  ret ptr %address
}

; Where a member's range of tiles begins.
define internal i32 @first_tile(ptr %job, i32 %member) alwaysinline {
  %members = call i32 @planned(ptr %job, i32 1)
  %tiles = call i32 @planned(ptr %job, i32 2)
  %product = mul i32 %tiles, %member
  %first = udiv i32 %product, %members
  ret i32 %first
}

define internal ptr @data(ptr %buffers, i64 %k) alwaysinline {
  %list.at = getelementptr %Buffers, ptr %buffers, i32 0, i32 4
  %list = load ptr, ptr %list.at
  %buffer.at = getelementptr ptr, ptr %list, i64 %k
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  ret ptr %data
}

define internal i64 @count(ptr %buffers) alwaysinline {
  %count.at = getelementptr %Buffers, ptr %buffers, i32 0, i32 2
  %count = load i64, ptr %count.at
  ret i64 %count
}

; Write the addresses of one system's inputs and outputs to `arrays`.
define internal void @find_arrays(ptr %job, i32 %system, ptr %arrays) {
entry:
  %call = load ptr, ptr %job
  %operands = getelementptr %Call, ptr %call, i32 0, i32 5
  %results = getelementptr %Call, ptr %call, i32 0, i32 6
  %operand_count = call i64 @count(ptr %operands)
  %result_count = call i64 @count(ptr %results)
  %inputs = sub i64 %operand_count, 2
  %outputs = sub i64 %result_count, 1
  %all = add i64 %inputs, %outputs
  %system.64 = zext i32 %system to i64
  br label %each
each:
  %k = phi i64 [0, %entry], [%next, %each]
  %next = add i64 %k, 1
  %is_input = icmp ult i64 %k, %inputs
  %output = sub i64 %k, %inputs
  %buffers = select i1 %is_input, ptr %operands, ptr %results
  %input = add i64 %k, 2
  %place = select i1 %is_input, i64 %input, i64 %output
  %data = call ptr @data(ptr %buffers, i64 %place)
  %k.32 = trunc i64 %k to i32
  %row = add i32 %k.32, 9
  %stride = call i32 @planned(ptr %job, i32 %row)
  %stride.64 = zext i32 %stride to i64
  %offset = mul i64 %stride.64, %system.64
  %array = getelementptr i8, ptr %data, i64 %offset
  %array.at = getelementptr ptr, ptr %arrays, i64 %k
  store ptr %array, ptr %array.at
  %has_more = icmp ult i64 %next, %all
  br i1 %has_more, label %each, label %done
done:
  ret void
}

; Open a team's next pass. After the pause 0, that is the first one of a new system, if any is left.
define internal void @open(ptr %job, ptr %team, i32 %pause) {
entry:
  store atomic i32 0, ptr %team monotonic, align 4
  %pause.at = getelementptr %Line, ptr %team, i32 1, i32 1
  store i32 %pause, ptr %pause.at
  %members = call i32 @planned(ptr %job, i32 1)
  %has_ended = icmp eq i32 %pause, 0
  br i1 %has_ended, label %claim, label %release
claim:
  %next_system = getelementptr %Job, ptr %job, i32 0, i32 5
  %system = atomicrmw add ptr %next_system, i32 1 monotonic
  %system.at = getelementptr %Line, ptr %team, i32 1, i32 0
  store i32 %system, ptr %system.at
  %systems = call i32 @planned(ptr %job, i32 3)
  %has_finished = icmp uge i32 %system, %systems
  %finished = zext i1 %has_finished to i32
  %finished.at = getelementptr %Line, ptr %team, i32 1, i32 2
  store atomic i32 %finished, ptr %finished.at release, align 4
  br i1 %has_finished, label %done, label %release
release:
  %member = phi i32 [0, %entry], [0, %claim], [%next, %release]
  %first = call i32 @first_tile(ptr %job, i32 %member)
  %line = add i32 %member, 2
  %counter = getelementptr %Line, ptr %team, i32 %line
  store atomic i32 %first, ptr %counter release, align 4
  %next = add i32 %member, 1
  %has_more = icmp ult i32 %next, %members
  br i1 %has_more, label %release, label %done
done:
  ret void
}

; What each thread does until its team has finished.
define internal ptr @work(ptr %thread) {
entry:
  %job = load ptr, ptr %thread
  %number.at = getelementptr %Thread, ptr %thread, i32 0, i32 1
  %number = load i32, ptr %number.at
  %call = load ptr, ptr %job
  %workspace.at = getelementptr %Job, ptr %job, i32 0, i32 2
  %workspace = load ptr, ptr %workspace.at
  %resume.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %resume = load ptr, ptr %resume.at
  %combine.at = getelementptr %Job, ptr %job, i32 0, i32 4
  %combine = load ptr, ptr %combine.at
  %threads = call i32 @planned(ptr %job, i32 0)
  %members = call i32 @planned(ptr %job, i32 1)
  %tiles = call i32 @planned(ptr %job, i32 2)
  %team_number = udiv i32 %number, %members
  %me = urem i32 %number, %members
  %last_thread = sub i32 %threads, 1
  %last_team = udiv i32 %last_thread, %members
  %teams = add i32 %last_team, 1
  %team = call ptr @after(ptr %job, ptr %workspace, i32 %team_number, i32 4)
  %scratches = call ptr @after(ptr %job, ptr %workspace, i32 %teams, i32 4)
  %scratch = call ptr @after(ptr %job, ptr %scratches, i32 %number, i32 6)
  %header = add i32 %members, 2
  %shared = getelementptr %Line, ptr %team, i32 %header
  %frames = call ptr @after(ptr %job, ptr %shared, i32 1, i32 7)
  %system.at = getelementptr %Line, ptr %team, i32 1, i32 0
  %pause.at = getelementptr %Line, ptr %team, i32 1, i32 1
  %finished.at = getelementptr %Line, ptr %team, i32 1, i32 2
  %operands = getelementptr %Call, ptr %call, i32 0, i32 5
  %results = getelementptr %Call, ptr %call, i32 0, i32 6
  %operand_count = call i64 @count(ptr %operands)
  %result_count = call i64 @count(ptr %results)
  %array_count = add i64 %operand_count, %result_count
  %arrays = alloca ptr, i64 %array_count
  %known_system = alloca i32
  store i32 -1, ptr %known_system
  %reached = alloca i32
  ; The first team is open already, as its members may start in any order.
  %must_open = icmp ne i32 %team_number, 0
  br i1 %must_open, label %open_own, label %look
open_own:
  call void @open(ptr %job, ptr %team, i32 0)
  br label %look

look:
  %idle = phi i32 [0, %entry], [0, %open_own], [0, %report], [0, %close], [%idler, %spin], [0, %yield]
  %finished = load atomic i32, ptr %finished.at acquire, align 4
  %has_finished = icmp ne i32 %finished, 0
  br i1 %has_finished, label %done, label %peek
peek:
  %passed = phi i32 [0, %look], [%passed, %run], [%passed.next, %next_range]
  %mine = phi i32 [0, %look], [%mine.next, %run], [%mine, %next_range]
  %turn = add i32 %me, %passed
  %member = urem i32 %turn, %members
  %member.next = add i32 %member, 1
  %end = call i32 @first_tile(ptr %job, i32 %member.next)
  %line = add i32 %member, 2
  %counter = getelementptr %Line, ptr %team, i32 %line
  %seen = load atomic i32, ptr %counter monotonic, align 4
  %looks_open = icmp ult i32 %seen, %end
  br i1 %looks_open, label %claim, label %next_range
claim:
  %tile = atomicrmw add ptr %counter, i32 1 acquire
  %is_open = icmp ult i32 %tile, %end
  br i1 %is_open, label %prepare, label %next_range
prepare:
  %system = load i32, ptr %system.at
  %last_system = load i32, ptr %known_system
  %is_known = icmp eq i32 %system, %last_system
  br i1 %is_known, label %run, label %find
find:
  call void @find_arrays(ptr %job, i32 %system, ptr %arrays)
  store i32 %system, ptr %known_system
  br label %run
run:
  %pause = load i32, ptr %pause.at
  %frame = call ptr @after(ptr %job, ptr %frames, i32 %tile, i32 5)
  %next_pause = call i32 %resume(ptr %arrays, i32 %tile, i32 %pause, ptr %frame, ptr %scratch, ptr %shared)
  store i32 %next_pause, ptr %reached
  %mine.next = add i32 %mine, 1
  br label %peek
next_range:
  %passed.next = add i32 %passed, 1
  %has_ranges = icmp ult i32 %passed.next, %members
  br i1 %has_ranges, label %peek, label %drained
drained:
  %has_worked = icmp ne i32 %mine, 0
  br i1 %has_worked, label %report, label %wait

report:
  %before = atomicrmw add ptr %team, i32 %mine acq_rel
  %so_far = add i32 %before, %mine
  %is_last = icmp eq i32 %so_far, %tiles
  br i1 %is_last, label %close, label %look
close:
  %common_pause = load i32, ptr %reached
  call void %combine(i32 %common_pause, ptr %frames, ptr %shared)
  call void @open(ptr %job, ptr %team, i32 %common_pause)
  br label %look

wait:
  %idler = add i32 %idle, 1
  %is_patient = icmp ult i32 %idler, 128
  br i1 %is_patient, label %spin, label %yield
spin:
  call void @relax()
  br label %look
yield:
  call i32 @sched_yield()
  br label %look
done:
  ret ptr null
}

define ptr @mvjax_run(ptr %call, ptr %resume, ptr %combine) {
entry:
  %job = alloca %Job
  %extension.at = getelementptr %Call, ptr %call, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %start, label %extended
extended:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks_for_metadata = icmp eq i32 %kind, 1
  br i1 %asks_for_metadata, label %describe, label %start

; XLA asks a new handler which version of the interface it was built for.
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  %version = load %Version, ptr @interface_version
  store %Version %version, ptr %version.at
  %traits.at = getelementptr %Metadata, ptr %metadata, i32 0, i32 2
  store i32 0, ptr %traits.at
  ret ptr null

start:
  %operands = getelementptr %Call, ptr %call, i32 0, i32 5
  %results = getelementptr %Call, ptr %call, i32 0, i32 6
  %plan = call ptr @data(ptr %operands, i64 0)
  %result_count = call i64 @count(ptr %results)
  %last = sub i64 %result_count, 1
  %workspace = call ptr @data(ptr %results, i64 %last)
  %job.0 = insertvalue %Job zeroinitializer, ptr %call, 0
  %job.1 = insertvalue %Job %job.0, ptr %plan, 1
  %job.2 = insertvalue %Job %job.1, ptr %workspace, 2
  %job.3 = insertvalue %Job %job.2, ptr %resume, 3
  %job.4 = insertvalue %Job %job.3, ptr %combine, 4
  store %Job %job.4, ptr %job
  call void @open(ptr %job, ptr %workspace, i32 0)
  %steps.at = call ptr @data(ptr %operands, i64 1)
  %steps = load i32, ptr %steps.at
  %fewest = call i32 @planned(ptr %job, i32 8)
  %is_worth_it = icmp sge i32 %steps, %fewest
  %most = call i32 @planned(ptr %job, i32 0)
  %wanted = select i1 %is_worth_it, i32 %most, i32 1
  %threads = alloca %Thread, i32 %wanted
  %own = insertvalue %Thread zeroinitializer, ptr %job, 0
  store %Thread %own, ptr %threads
  br label %more
; If the system refuses a thread, those that it has given do all the work.
more:
  %started = phi i32 [1, %start], [%started.next, %spawn]
  %wants_more = icmp ult i32 %started, %wanted
  br i1 %wants_more, label %spawn, label %take_part
spawn:
  %thread = getelementptr %Thread, ptr %threads, i32 %started
  %numbered = insertvalue %Thread %own, i32 %started, 1
  store %Thread %numbered, ptr %thread
  %handle.at = getelementptr %Thread, ptr %thread, i32 0, i32 2
  %error = call i32 @pthread_create(ptr %handle.at, ptr null, ptr @work, ptr %thread)
  %started.next = add i32 %started, 1
  %has_started = icmp eq i32 %error, 0
  br i1 %has_started, label %more, label %take_part
take_part:
  call ptr @work(ptr %threads)
  br label %joining
joining:
  %k = phi i32 [1, %take_part], [%k.next, %join]
  %has_others = icmp ult i32 %k, %started
  br i1 %has_others, label %join, label %done
join:
  %other.at = getelementptr %Thread, ptr %threads, i32 %k, i32 2
  %other = load ptr, ptr %other.at
  call i32 @pthread_join(ptr %other, ptr null)
  %k.next = add i32 %k, 1
  br label %joining
done:
  ret ptr null
}
