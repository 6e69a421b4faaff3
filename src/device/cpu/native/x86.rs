//! The instructions of AVX2 and AVX-512, in two loops: over the other points of the pairs, and over the lanes.

use super::definition::{Home, Primitive, Test};
use super::executable::Arguments;
use super::registers::{self, Operand, Placed};
use super::schedule::{MOST_OTHERS, Pass};
use crate::device::cpu::parts::PARTS;
use crate::device::cpu::rows::Lanes;
use crate::formula::Bitwise;
use iced_x86::Code::{self, *};
use iced_x86::Register::{self, K1, R8, R9, R10, R11, R12, R13, R14, RAX, RCX, RDI, RDX, RIP, RSI};
use iced_x86::{Encoder, IcedError, Instruction, MemoryOperand};
use std::collections::BTreeMap;
use std::mem::offset_of;

type Result<T = ()> = std::result::Result<T, IcedError>;

// A function need not restore any of these. The first holds its argument.
const ARGUMENTS: Register = RDI;
const COLUMNS: Register = RSI;
const OUTPUTS: Register = RDX;
const SCALARS: Register = RCX;
const SPILLS: Register = R8;
const MIRROR: Register = R10;
const OTHERS_LEFT: Register = R11;
/// The loop's place in every column, in bytes.
const LANE: Register = RAX;
/// The other points of a pass. A function must restore all but the first.
const OTHERS: [Register; MOST_OTHERS] = [R9, R12, R13, R14];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Vectors {
    Avx2,
    Avx512,
}

impl Vectors {
    pub fn lanes(self) -> usize {
        self.either(8, 16)
    }

    /// AVX2 keeps its last register for the masks of comparisons.
    pub fn registers(self) -> usize {
        self.either(15, 32)
    }

    fn either<T>(self, for_avx2: T, for_avx512: T) -> T {
        if self == Self::Avx2 { for_avx2 } else { for_avx512 }
    }
}

pub struct Loop {
    pub pass: Pass,
    pub body: Vec<Placed>,
    /// In vectors.
    pub spills: usize,
}

impl Loop {
    /// The instructions for one copy of the formula.
    pub fn length_of_copy(&self) -> f64 {
        self.body.len() as f64 / (self.pass.others * self.pass.vectors) as f64
    }
}

/// The bytes of a function, and where it starts in them: its constants come first.
pub fn assemble(vectors: Vectors, loops: &[Loop], outputs: usize) -> Result<(Vec<u8>, usize)> {
    let mut constants = BTreeMap::new();
    for placed in loops.iter().flat_map(|own| &own.body) {
        if let Some(Home::Constant(bits)) = placed.read() {
            constants.insert(bits, 0);
        }
    }
    constants.values_mut().enumerate().for_each(|(index, offset)| *offset = 4 * vectors.lanes() * index);
    let mut bytes =
        Vec::from_iter(constants.keys().flat_map(|bits| bits.to_le_bytes().repeat(vectors.lanes())));
    let entry = bytes.len().next_multiple_of(64);
    bytes.resize(entry, 0);
    let mut assembler = Assembler { vectors, bytes, encoder: Encoder::new(64), constants, outputs };
    assembler.function(loops)?;
    Ok((assembler.bytes, entry))
}

struct Assembler {
    vectors: Vectors,
    bytes: Vec<u8>,
    encoder: Encoder,
    /// The offset of each constant.
    constants: BTreeMap<u32, usize>,
    outputs: usize,
}

fn argument(offset: usize) -> MemoryOperand {
    MemoryOperand::with_base_displ(ARGUMENTS, offset as i64)
}

impl Assembler {
    fn function(&mut self, loops: &[Loop]) -> Result {
        OTHERS[1..].iter().try_for_each(|&kept| self.push(Instruction::with1(Push_r64, kept)))?;
        for (register, offset) in [
            (COLUMNS, offset_of!(Arguments, columns)),
            (OUTPUTS, offset_of!(Arguments, outputs)),
            (SCALARS, offset_of!(Arguments, scalars)),
            (SPILLS, offset_of!(Arguments, spills)),
            (OTHERS[0], offset_of!(Arguments, others)),
            (MIRROR, offset_of!(Arguments, mirror)),
            (OTHERS_LEFT, offset_of!(Arguments, other_count)),
        ] {
            self.push(Instruction::with2(Mov_r64_rm64, register, argument(offset)))?;
        }
        loops.iter().try_for_each(|own| self.repeat(own))?;
        OTHERS[1..].iter().rev().try_for_each(|&kept| self.push(Instruction::with1(Pop_r64, kept)))?;
        self.push(Ok(Instruction::with(VEX_Vzeroupper)))?;
        self.push(Ok(Instruction::with(Retnq)))
    }

    /// Makes passes over all lanes, while there are other points enough.
    fn repeat(&mut self, Loop { pass, body, .. }: &Loop) -> Result {
        let (start, others) = (self.address(), pass.others as i32);
        let next_point = argument(offset_of!(Arguments, other_bytes));
        self.push(Instruction::with2(Cmp_rm64_imm32, OTHERS_LEFT, others))?;
        // Its target is filled in when the loop's length is known.
        self.push(Instruction::with_branch(Jb_rel32_64, start))?;
        let after_exit = self.bytes.len();
        for &[earlier, own] in OTHERS[..pass.others].array_windows() {
            self.push(Instruction::with2(Mov_r64_rm64, own, earlier))?;
            self.push(Instruction::with2(Add_r64_rm64, own, next_point))?;
        }
        self.push(Instruction::with2(Xor_r64_rm64, LANE, LANE))?;
        let next_lanes = self.address();
        body.iter().try_for_each(|&placed| self.place(placed))?;
        self.push(Instruction::with2(
            Add_rm64_imm32,
            LANE,
            (4 * pass.vectors * self.vectors.lanes()) as i32,
        ))?;
        self.push(Instruction::with2(Cmp_r64_rm64, LANE, argument(offset_of!(Arguments, lane_bytes))))?;
        self.push(Instruction::with_branch(Jb_rel32_64, next_lanes))?;
        self.push(Instruction::with2(Mov_r64_rm64, OTHERS[0], OTHERS[pass.others - 1]))?;
        self.push(Instruction::with2(Add_r64_rm64, OTHERS[0], next_point))?;
        self.push(Instruction::with2(Add_rm64_imm32, MIRROR, others * (4 * PARTS * self.outputs) as i32))?;
        self.push(Instruction::with2(Sub_rm64_imm32, OTHERS_LEFT, others))?;
        self.push(Instruction::with_branch(Jmp_rel32_64, start))?;
        let distance = (self.bytes.len() - after_exit) as u32;
        self.bytes[after_exit - 4..after_exit].copy_from_slice(&distance.to_le_bytes());
        Ok(())
    }

    fn address(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn push(&mut self, instruction: Result<Instruction>) -> Result {
        self.encoder.encode(&instruction?, self.address())?;
        let mut encoded = self.encoder.take_buffer();
        self.bytes.append(&mut encoded);
        self.encoder.set_buffer(encoded);
        Ok(())
    }

    fn vector(&self, register: registers::Register) -> Register {
        self.vectors.either(Register::YMM0, Register::ZMM0) + u32::from(register)
    }

    fn memory(&self, home: Home) -> MemoryOperand {
        let (vector, column) = (4 * self.vectors.lanes(), size_of::<Lanes>());
        let (base, index, offset) = match home {
            Home::Constant(bits) => (RIP, Register::None, self.constants[&bits]),
            Home::Scalar(index) => (SCALARS, Register::None, 4 * index),
            Home::Other { feature, point } => (OTHERS[point], Register::None, 4 * feature),
            Home::Column(index, copy) => (COLUMNS, LANE, column * index + vector * copy),
            Home::Output(index, copy) => (OUTPUTS, LANE, column * index + vector * copy),
            Home::Mirror { output, point, part } => {
                (MIRROR, Register::None, 4 * PARTS * (point * self.outputs + output) + vector * part)
            }
            Home::Spill(index) => (SPILLS, Register::None, vector * index),
        };
        // The encoder widens an offset that does not fit in one byte.
        MemoryOperand::with_base_index_scale_displ_size(base, index, 1, offset as i64, 1)
    }

    fn place(&mut self, placed: Placed) -> Result {
        match placed {
            Placed::Load(register, home) => self.copy(register, Operand::Memory(home)),
            Placed::Store(home, register) => {
                let code = self.vectors.either(VEX_Vmovups_ymmm256_ymm, EVEX_Vmovups_zmmm512_k1z_zmm);
                self.push(Instruction::with2(code, self.memory(home), self.vector(register)))
            }
            Placed::Compute(primitive, result, operands) => match (primitive, operands) {
                (Primitive::Choose(test), [Some(a), Some(b), Some(then), Some(otherwise)]) => {
                    self.choose(test, result, [a, b, then, otherwise].map(|operand| self.held(operand)))
                }
                (Primitive::Scale, [Some(a), Some(b), Some(c), _]) => {
                    self.scale(self.vector(result), [a, b, c].map(|operand| self.held(operand)))
                }
                (_, [Some(a), Some(b), Some(c), None]) => self.fused(primitive, result, [a, b, c]),
                // Only a sum or a product has its first operand in memory.
                (_, [Some(last @ Operand::Memory(_)), Some(first), ..] | [Some(first), Some(last), ..]) => {
                    self.three(binary_codes(primitive), result, first, last)
                }
                (_, [Some(a), ..]) => self.unary(primitive, self.vector(result), self.held(a)),
                _ => unreachable!("a primitive has operands"),
            },
        }
    }

    fn held(&self, operand: Operand) -> Register {
        let Operand::Register(register) = operand else { unreachable!("this operand is never in memory") };
        self.vector(register)
    }

    fn copy(&mut self, to: registers::Register, from: Operand) -> Result {
        let whole = self.vectors.either(VEX_Vmovups_ymm_ymmm256, EVEX_Vmovups_zmm_k1z_zmmm512);
        let spread = self.vectors.either(VEX_Vbroadcastss_ymm_m32, EVEX_Vbroadcastss_zmm_k1z_xmmm32);
        self.push(match from {
            Operand::Register(from) => Instruction::with2(whole, self.vector(to), self.vector(from)),
            Operand::Memory(home) => Instruction::with2(
                if home.is_one_float() { spread } else { whole },
                self.vector(to),
                self.memory(home),
            ),
        })
    }

    fn three(&mut self, codes: [Code; 2], result: registers::Register, a: Operand, b: Operand) -> Result {
        let (code, result, a) = (self.vectors.either(codes[0], codes[1]), self.vector(result), self.held(a));
        self.push(match b {
            Operand::Register(b) => Instruction::with3(code, result, a, self.vector(b)),
            Operand::Memory(home) => {
                Instruction::with3(code, result, a, self.memory(home)).map(|mut reading| {
                    reading.set_is_broadcast(home.is_one_float());
                    reading
                })
            }
        })
    }

    fn unary(&mut self, primitive: Primitive, result: Register, a: Register) -> Result {
        const NEAREST: u8 = 0b1000;
        const DOWN: u8 = 0b1001;
        const TOWARD_ZERO: u8 = 0b1011;
        let rounding = [VEX_Vroundps_ymm_ymmm256_imm8, EVEX_Vrndscaleps_zmm_k1z_zmmm512b32_imm8_sae];
        let (codes, immediate) = match primitive {
            Primitive::Sqrt => ([VEX_Vsqrtps_ymm_ymmm256, EVEX_Vsqrtps_zmm_k1z_zmmm512b32_er], None),
            Primitive::BitsAsNumber => {
                ([VEX_Vcvtdq2ps_ymm_ymmm256, EVEX_Vcvtdq2ps_zmm_k1z_zmmm512b32_er], None)
            }
            Primitive::Rest => ([INVALID, EVEX_Vreduceps_zmm_k1z_zmmm512b32_imm8_sae], Some(NEAREST)),
            Primitive::Floor => (rounding, Some(DOWN)),
            Primitive::Trunc => (rounding, Some(TOWARD_ZERO)),
            Primitive::BitsLeft(by) => {
                ([VEX_Vpslld_ymm_ymm_imm8, EVEX_Vpslld_zmm_k1z_zmmm512b32_imm8], Some(by))
            }
            Primitive::BitsRight(by) => {
                ([VEX_Vpsrad_ymm_ymm_imm8, EVEX_Vpsrad_zmm_k1z_zmmm512b32_imm8], Some(by))
            }
            _ => unreachable!("{primitive:?} has more operands"),
        };
        let code = self.vectors.either(codes[0], codes[1]);
        self.push(match immediate {
            Some(immediate) => Instruction::with3(code, result, a, u32::from(immediate)),
            None => Instruction::with2(code, result, a),
        })
    }

    fn scale(&mut self, result: Register, [value, power, least]: [Register; 3]) -> Result {
        const NOT_BELOW: i32 = 0x15;
        self.push(Instruction::with4(
            EVEX_Vcmpps_kr_k1_zmm_zmmm512b32_imm8_sae,
            K1,
            power,
            least,
            NOT_BELOW,
        ))?;
        let mut scale = Instruction::with3(EVEX_Vscalefps_zmm_k1z_zmm_zmmm512b32_er, result, value, power)?;
        scale.set_op_mask(K1);
        scale.set_zeroing_masking(true);
        self.push(Ok(scale))
    }

    /// These instructions overwrite one of their operands, and have a form for each order of the others.
    fn fused(
        &mut self,
        primitive: Primitive,
        result: registers::Register,
        [a, b, c]: [Operand; 3],
    ) -> Result {
        let ([factor_last, term_last, onto_term], own) = (fused_codes(primitive), Operand::Register(result));
        let (a, b) = if b == own || matches!(a, Operand::Memory(_)) { (b, a) } else { (a, b) };
        match b {
            Operand::Memory(_) if a == own => self.three(factor_last, result, c, b),
            _ if a == own => self.three(term_last, result, b, c),
            _ if c == own => self.three(onto_term, result, a, b),
            _ => self.copy(result, c).and_then(|()| self.three(onto_term, result, a, b)),
        }
    }

    fn choose(
        &mut self,
        test: Test,
        result: registers::Register,
        [a, b, then, otherwise]: [Register; 4],
    ) -> Result {
        let (result, mask) = (self.vector(result), self.vectors.either(Register::YMM15, K1));
        let compare =
            self.vectors.either(VEX_Vcmpps_ymm_ymm_ymmm256_imm8, EVEX_Vcmpps_kr_k1_zmm_zmmm512b32_imm8_sae);
        // Both comparisons are false for NaN.
        match (test, self.vectors) {
            (Test::Equal, _) => self.push(Instruction::with4(compare, mask, a, b, 0x00))?,
            (Test::Below, _) => self.push(Instruction::with4(compare, mask, a, b, 0x11))?,
            (Test::SignBit, Vectors::Avx512) => {
                self.push(Instruction::with2(EVEX_Vpmovd2m_kr_zmm, mask, a))?
            }
            (Test::SignBit, Vectors::Avx2) => {}
        }
        if self.vectors == Vectors::Avx2 {
            let mask = if test == Test::SignBit { a } else { mask };
            return self.push(Instruction::with4(
                VEX_Vblendvps_ymm_ymm_ymmm256_ymm,
                result,
                otherwise,
                then,
                mask,
            ));
        }
        let mut blend = Instruction::with3(EVEX_Vblendmps_zmm_k1z_zmm_zmmm512b32, result, otherwise, then)?;
        blend.set_op_mask(mask);
        self.push(Ok(blend))
    }
}

/// For AVX2, and for AVX-512.
fn binary_codes(primitive: Primitive) -> [Code; 2] {
    match primitive {
        Primitive::Add => [VEX_Vaddps_ymm_ymm_ymmm256, EVEX_Vaddps_zmm_k1z_zmm_zmmm512b32_er],
        Primitive::Subtract => [VEX_Vsubps_ymm_ymm_ymmm256, EVEX_Vsubps_zmm_k1z_zmm_zmmm512b32_er],
        Primitive::Multiply => [VEX_Vmulps_ymm_ymm_ymmm256, EVEX_Vmulps_zmm_k1z_zmm_zmmm512b32_er],
        Primitive::Divide => [VEX_Vdivps_ymm_ymm_ymmm256, EVEX_Vdivps_zmm_k1z_zmm_zmmm512b32_er],
        Primitive::Lesser => [VEX_Vminps_ymm_ymm_ymmm256, EVEX_Vminps_zmm_k1z_zmm_zmmm512b32_sae],
        Primitive::Greater => [VEX_Vmaxps_ymm_ymm_ymmm256, EVEX_Vmaxps_zmm_k1z_zmm_zmmm512b32_sae],
        Primitive::Bitwise(Bitwise::And) => [VEX_Vpand_ymm_ymm_ymmm256, EVEX_Vpandd_zmm_k1z_zmm_zmmm512b32],
        Primitive::Bitwise(Bitwise::Or) => [VEX_Vpor_ymm_ymm_ymmm256, EVEX_Vpord_zmm_k1z_zmm_zmmm512b32],
        Primitive::Bitwise(Bitwise::Xor) => [VEX_Vpxor_ymm_ymm_ymmm256, EVEX_Vpxord_zmm_k1z_zmm_zmmm512b32],
        Primitive::Bitwise(Bitwise::Subtract) => {
            [VEX_Vpsubd_ymm_ymm_ymmm256, EVEX_Vpsubd_zmm_k1z_zmm_zmmm512b32]
        }
        _ => unreachable!("{primitive:?} has not two operands"),
    }
}

/// The forms that Intel numbers 132, 213 and 231.
fn fused_codes(primitive: Primitive) -> [[Code; 2]; 3] {
    match primitive {
        Primitive::ProductPlus => [
            [VEX_Vfmadd132ps_ymm_ymm_ymmm256, EVEX_Vfmadd132ps_zmm_k1z_zmm_zmmm512b32_er],
            [VEX_Vfmadd213ps_ymm_ymm_ymmm256, EVEX_Vfmadd213ps_zmm_k1z_zmm_zmmm512b32_er],
            [VEX_Vfmadd231ps_ymm_ymm_ymmm256, EVEX_Vfmadd231ps_zmm_k1z_zmm_zmmm512b32_er],
        ],
        Primitive::ProductMinus => [
            [VEX_Vfmsub132ps_ymm_ymm_ymmm256, EVEX_Vfmsub132ps_zmm_k1z_zmm_zmmm512b32_er],
            [VEX_Vfmsub213ps_ymm_ymm_ymmm256, EVEX_Vfmsub213ps_zmm_k1z_zmm_zmmm512b32_er],
            [VEX_Vfmsub231ps_ymm_ymm_ymmm256, EVEX_Vfmsub231ps_zmm_k1z_zmm_zmmm512b32_er],
        ],
        Primitive::MinusProduct => [
            [VEX_Vfnmadd132ps_ymm_ymm_ymmm256, EVEX_Vfnmadd132ps_zmm_k1z_zmm_zmmm512b32_er],
            [VEX_Vfnmadd213ps_ymm_ymm_ymmm256, EVEX_Vfnmadd213ps_zmm_k1z_zmm_zmmm512b32_er],
            [VEX_Vfnmadd231ps_ymm_ymm_ymmm256, EVEX_Vfnmadd231ps_zmm_k1z_zmm_zmmm512b32_er],
        ],
        _ => unreachable!("{primitive:?} has not three operands"),
    }
}
