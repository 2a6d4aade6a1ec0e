//go:build !noasm

#include "textflag.h"

// MASK sets K1 to the first min(n, 64) bytes, for 0 <= n < 256. Masked loads
// and stores touch no other byte, so a vector's tail needs no scalar loop.
#define MASK(n) \
	MOVQ  $-1, AX   \
	BZHIQ n, AX, AX \
	KMOVQ AX, K1

// func scaleGFNI(dst, src []byte, matrix uint64)
TEXT ·scaleGFNI(SB), NOSPLIT, $0-56
	MOVQ         dst_base+0(FP), DI
	MOVQ         src_base+24(FP), SI
	MOVQ         src_len+32(FP), CX
	VPBROADCASTQ matrix+48(FP), Z0
	JMP          more

whole:
	VMOVDQU64      (SI), Z1
	VGF2P8AFFINEQB $0, Z0, Z1, Z1
	VMOVDQU64      Z1, (DI)
	ADDQ           $64, SI
	ADDQ           $64, DI
	SUBQ           $64, CX

more:
	CMPQ  CX, $64
	JAE   whole
	TESTQ CX, CX
	JZ    done
	MASK(CX)
	VMOVDQU8.Z     (SI), K1, Z1
	VGF2P8AFFINEQB $0, Z0, Z1, Z1
	VMOVDQU8       Z1, K1, (DI)

done:
	VZEROUPPER
	RET

// func mulAddGFNI(dst, src []byte, matrix uint64)
TEXT ·mulAddGFNI(SB), NOSPLIT, $0-56
	MOVQ         dst_base+0(FP), DI
	MOVQ         src_base+24(FP), SI
	MOVQ         src_len+32(FP), CX
	VPBROADCASTQ matrix+48(FP), Z0
	JMP          more

whole:
	VMOVDQU64      (SI), Z1
	VGF2P8AFFINEQB $0, Z0, Z1, Z1
	VPXORQ         (DI), Z1, Z1
	VMOVDQU64      Z1, (DI)
	ADDQ           $64, SI
	ADDQ           $64, DI
	SUBQ           $64, CX

more:
	CMPQ  CX, $64
	JAE   whole
	TESTQ CX, CX
	JZ    done
	MASK(CX)
	VMOVDQU8.Z     (SI), K1, Z1
	VMOVDQU8.Z     (DI), K1, Z2
	VGF2P8AFFINEQB $0, Z0, Z1, Z1
	VPXORQ         Z2, Z1, Z1
	VMOVDQU8       Z1, K1, (DI)

done:
	VZEROUPPER
	RET

// The kernels below share these registers:
//
//	R8   the affine table      BX   the index of the current row
//	R9   the offset in a row   SI   the current row's slice header
//	Z0-3 a row's 256 bytes     Z4   the current coefficient's matrix

#define LOAD_ROW \
	MOVQ      (SI), AX          \
	VMOVDQU64 (AX)(R9*1), Z0    \
	VMOVDQU64 64(AX)(R9*1), Z1  \
	VMOVDQU64 128(AX)(R9*1), Z2 \
	VMOVDQU64 192(AX)(R9*1), Z3

#define LOAD_MATRIX(coefficients) \
	MOVBQZX      (coefficients)(BX*1), AX \
	VPBROADCASTQ (R8)(AX*8), Z4

#define ACCUMULATE(coefficients, a, b, c, d) \
	LOAD_MATRIX(coefficients)     \
	VGF2P8AFFINEQB $0, Z4, Z0, Z5 \
	VGF2P8AFFINEQB $0, Z4, Z1, Z6 \
	VGF2P8AFFINEQB $0, Z4, Z2, Z7 \
	VGF2P8AFFINEQB $0, Z4, Z3, Z8 \
	VPXORQ         Z5, a, a       \
	VPXORQ         Z6, b, b       \
	VPXORQ         Z7, c, c       \
	VPXORQ         Z8, d, d

#define NEXT_ROW(count, loop) \
	ADDQ $24, SI   \
	INCQ BX        \
	CMPQ BX, count \
	JB   loop

#define STORE(to, a, b, c, d) \
	VMOVDQU64 a, (to)    \
	VMOVDQU64 b, 64(to)  \
	VMOVDQU64 c, 128(to) \
	VMOVDQU64 d, 192(to)

// func combineGFNI(dst, coefficients []byte, rows [][]byte, from int)
TEXT ·combineGFNI(SB), NOSPLIT, $0-80
	MOVQ dst_base+0(FP), DI
	MOVQ dst_len+8(FP), CX
	MOVQ coefficients_base+24(FP), R10
	MOVQ rows_len+56(FP), DX
	MOVQ from+72(FP), R9
	LEAQ ·affine(SB), R8

wide:
	CMPQ      CX, $256
	JB        narrow
	VMOVDQU64 (DI), Z16
	VMOVDQU64 64(DI), Z17
	VMOVDQU64 128(DI), Z18
	VMOVDQU64 192(DI), Z19
	MOVQ      rows_base+48(FP), SI
	XORQ      BX, BX

wideRow:
	LOAD_ROW
	ACCUMULATE(R10, Z16, Z17, Z18, Z19)
	NEXT_ROW(DX, wideRow)
	STORE(DI, Z16, Z17, Z18, Z19)
	ADDQ $256, DI
	ADDQ $256, R9
	SUBQ $256, CX
	JMP  wide

narrow:
	TESTQ      CX, CX
	JLE        done
	MASK(CX)
	VMOVDQU8.Z (DI), K1, Z16
	MOVQ       rows_base+48(FP), SI
	XORQ       BX, BX

narrowRow:
	MOVQ           (SI), AX
	VMOVDQU8.Z     (AX)(R9*1), K1, Z0
	LOAD_MATRIX(R10)
	VGF2P8AFFINEQB $0, Z4, Z0, Z0
	VPXORQ         Z0, Z16, Z16
	NEXT_ROW(DX, narrowRow)
	VMOVDQU8       Z16, K1, (DI)
	ADDQ           $64, DI
	ADDQ           $64, R9
	SUBQ           $64, CX
	JMP            narrow

done:
	VZEROUPPER
	RET

#define ZERO(a, b, c, d) \
	VPXORQ a, a, a \
	VPXORQ b, b, b \
	VPXORQ c, c, c \
	VPXORQ d, d, d

#define STORE_RESULT(header, a, b, c, d) \
	MOVQ header(DI), AX \
	ADDQ R9, AX         \
	STORE(AX, a, b, c, d)

// func tilesGFNI(dst, matrix, rows [][]byte, from, to int)
TEXT ·tilesGFNI(SB), NOSPLIT, $0-88
	MOVQ dst_base+0(FP), DI
	MOVQ matrix_base+24(FP), AX
	MOVQ (AX), R10
	MOVQ 24(AX), R11
	MOVQ 48(AX), R12
	MOVQ 72(AX), R13
	MOVQ rows_len+56(FP), DX
	MOVQ from+72(FP), R9
	LEAQ ·affine(SB), R8

tile:
	ZERO(Z16, Z17, Z18, Z19)
	ZERO(Z20, Z21, Z22, Z23)
	ZERO(Z24, Z25, Z26, Z27)
	ZERO(Z28, Z29, Z30, Z31)
	MOVQ rows_base+48(FP), SI
	XORQ BX, BX

row:
	LOAD_ROW
	ACCUMULATE(R10, Z16, Z17, Z18, Z19)
	ACCUMULATE(R11, Z20, Z21, Z22, Z23)
	ACCUMULATE(R12, Z24, Z25, Z26, Z27)
	ACCUMULATE(R13, Z28, Z29, Z30, Z31)
	NEXT_ROW(DX, row)
	STORE_RESULT(0, Z16, Z17, Z18, Z19)
	STORE_RESULT(24, Z20, Z21, Z22, Z23)
	STORE_RESULT(48, Z24, Z25, Z26, Z27)
	STORE_RESULT(72, Z28, Z29, Z30, Z31)
	ADDQ $256, R9
	CMPQ R9, to+80(FP)
	JB   tile
	VZEROUPPER
	RET
