declare module "idiomorph/dist/idiomorph.min.js" {
  const text: string;
  export default text;
}
