<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:for-each select="/*">
      <values>
        <v><xsl:value-of select="1 + 2 * 3 - 4 div 8"/></v>
        <v><xsl:value-of select="-5 mod 2"/></v>
        <v><xsl:value-of select="5.5 mod -2"/></v>
        <v><xsl:value-of select="- - 3"/></v>
        <v><xsl:value-of select="1 div 0"/></v>
        <v><xsl:value-of select="0 div 0"/></v>
        <v><xsl:value-of select="round(2.5)"/></v>
        <v><xsl:value-of select="round(-2.5)"/></v>
        <v><xsl:value-of select="1 div round(-0.2)"/></v>
        <v><xsl:value-of select="floor(-1.5)"/></v>
        <v><xsl:value-of select="ceiling(-1.5)"/></v>
        <v><xsl:value-of select="number(' 12 ')"/></v>
        <v><xsl:value-of select="number('1,5')"/></v>
        <v><xsl:value-of select="number('+1')"/></v>
        <v><xsl:value-of select="number('')"/></v>
        <v><xsl:value-of select="number(true())"/></v>
        <v><xsl:value-of select=".5 + 5."/></v>
        <v><xsl:value-of select="sum(//nothing)"/></v>
      </values>
    </xsl:for-each>
  </xsl:template>
</xsl:stylesheet>
