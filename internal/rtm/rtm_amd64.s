#include "textflag.h"

// A transaction that is already open is another goroutine's, which yielded inside
// it. Nesting would show this one its writes, so that one is aborted.
TEXT ·xbegin(SB), NOSPLIT, $0-4
	XTEST
	JEQ    outside
	XABORT $1

outside:
	MOVL   $-1, AX
	XBEGIN ended

ended:
	MOVL AX, ret+0(FP)
	RET

TEXT ·xend(SB), NOSPLIT, $0-0
	XEND
	RET

TEXT ·cpuid(SB), NOSPLIT, $0-16
	MOVL  leaf+0(FP), AX
	XORL  CX, CX
	CPUID
	MOVL  AX, eax+8(FP)
	MOVL  BX, ebx+12(FP)
	RET
