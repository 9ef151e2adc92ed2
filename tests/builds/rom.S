// A ROM for Bochs that stands in for Linux. It runs a static program that lies in memory already,
// and serves the few system calls that such a program needs to print and to allocate.

#define ROM(label) (0xf0000 + label - start)
#define PROGRAM 0x400000
#define STACK 0x300000
#define HEAP 0x2000000
// Low memory, for the handler of system calls.
#define HEAP_END 0x500
#define SAVED 0x508
// Present, writable, accessed and dirty: the processor has nothing to write to these tables.
#define PAGE 0x63
#define LARGE 0x80

start:
directories:
  .quad ROM(gigabytes) + PAGE
  .balign 4096
gigabytes:
  .quad ROM(pages) + PAGE
  .balign 4096
pages:
  .set address, 0
  .rept 128
  .quad address + PAGE + LARGE
  .set address, address + 0x200000
  .endr
  .balign 4096

segments:
  .quad 0
  .quad 0x00209b0000000000  // 64-bit code
  .quad 0x0000930000000000  // data
segment_table:
  .word 23
  .long ROM(segments)

// No arguments, no environment, and the address of 16 bytes that pass for random (AT_RANDOM).
first_frame:
  .quad 0, 0, 0, 25, PROGRAM, 0, 0
first_frame_end:

.macro set_register number, high, low
  movl $\number, %ecx
  movl \high, %edx
  movl \low, %eax
  wrmsr
.endm

.code16
reset:
  lgdtl %cs:segment_table - start
  movl $ROM(directories), %eax
  movl %eax, %cr3
  movl $(1 << 5 | 1 << 9 | 1 << 10 | 1 << 18), %eax  // PAE, SSE and XSAVE
  movl %eax, %cr4
  set_register 0xc0000080, $0, $(1 << 8 | 1)  // long mode, with system calls
  movl $(1 << 31 | 1 << 5 | 1 << 1 | 1), %eax
  movl %eax, %cr0
  ljmpl $8, $ROM(in_long_mode)

.code64
in_long_mode:
  // Bochs 2.7 loads the program into its first blocks of memory, but gives a block its address only
  // when that is first used. So the program's addresses must come first, and in order.
  movl $PROGRAM, %esi
  movl $(4 << 20) / 8, %ecx
  rep lodsq
  set_register 0xc0000081, $8, $0
  set_register 0xc0000082, $0, $ROM(system_call)
  xorl %ecx, %ecx
  movl $0xe7, %eax  // the registers of x87, SSE, AVX and AVX-512
  xsetbv
  fninit
  movq $HEAP, HEAP_END
  movl $ROM(first_frame), %esi
  movl $STACK, %edi
  movl %edi, %esp
  movl $first_frame_end - first_frame, %ecx
  rep movsb
  jmp *PROGRAM + 24  // the entry point, from the ELF header

// Like Linux, it changes only %rax, %rcx and %r11.
system_call:
  movq %rcx, %r11
  movq %rdx, SAVED
  movq %rsi, SAVED + 8
  cmpl $1, %eax
  je write
  cmpl $10, %eax  // mprotect
  je succeed
  cmpl $12, %eax
  je grow_heap
  cmpl $158, %eax
  je set_thread_pointer
  cmpl $202, %eax  // futex, which has no other thread to wake
  je succeed
  cmpl $231, %eax
  je exit
  cmpl $234, %eax  // tgkill, by which it aborts
  je exit
  movq $-38, %rax  // ENOSYS, which also makes malloc do without mmap
  jmp return

write:
  movq %rdx, %rax
  movq %rdx, %rcx
  movw $0xe9, %dx  // Bochs prints what comes to this port
  rep outsb
  jmp return

grow_heap:
  movq HEAP_END, %rax
  cmpq %rax, %rdi
  cmova %rdi, %rax
  movq %rax, HEAP_END
  jmp return

set_thread_pointer:
  set_register 0xc0000100, $0, %esi
succeed:
  xorl %eax, %eax
return:
  movq SAVED, %rdx
  movq SAVED + 8, %rsi
  jmp *%r11

// No exception has a handler, so this ends in a triple fault, as any real fault does. Bochs stops.
exit:
  ud2

.code16
.org 0xfff0
  ljmp $0xf000, $reset - start
.org 0x10000
